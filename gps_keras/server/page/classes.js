// Classes.

const hues = new Map();
function colourOf(name) {
  // Steps of the golden angle keep neighbours apart.
  if (!hues.has(name)) hues.set(name, 215 + 137.5 * hues.size);
  return `hsl(${hues.get(name)} 70% 52%)`;
}

/** Gives `list` an item per name. Those that stay are not rebuilt, and so keep the focus. */
function arrange(list, items, names, make) {
  const wanted = new Set(names);
  for (const [name, item] of items) {
    if (!wanted.has(name)) { item.remove(); items.delete(name); }
  }
  names.forEach((name, place) => {
    if (!items.has(name)) items.set(name, make(name));
    if (list.children[place] !== items.get(name)) list.insertBefore(items.get(name), list.children[place]);
  });
}

function showClasses(classes) {
  if (classes) counts = new Map(Object.entries(classes));
  for (const name of counts.keys()) drafts.delete(name);
  // Cards stay in their places. A new one comes first, beside the box where it was named.
  const places = new Map([...$("classes").children].map((card, place) => [card.dataset.name, place]));
  const names = [...drafts, ...counts.keys()].sort((a, b) => (places.get(a) ?? -1) - (places.get(b) ?? -1));
  arrange($("classes"), cards, names, makeCard);
  const many = names.length > MANY_CLASSES, sought = many ? $("filter").value.toLowerCase() : "";
  for (const [name, card] of cards) {
    card.querySelector(".count").textContent = counts.has(name) ? counted(counts.get(name), "photo") : "No photos yet";
    card.hidden = !name.toLowerCase().includes(sought);
  }
  const photos = [...counts.values()].reduce((a, b) => a + b, 0);
  $("total").textContent = `${counted(counts.size, "class", "classes")}, ${counted(photos, "photo")}`;
  $("classes").classList.toggle("many", many);
  $("filter").hidden = !many;
  $("begin").hidden = counts.size > 0;
  $("export").hidden = !counts.size;
  arrange($("names"), options, [...counts.keys()], (name) => new Option(name, name));
}
const options = new Map();

function makeCard(name) {
  const card = copyOf("card"), part = (selector) => card.querySelector(selector);
  card.dataset.name = part("h3").textContent = name;
  card.style.setProperty("--colour", colourOf(name));
  for (const button of card.querySelectorAll("button")) button.ariaLabel = `${button.textContent}: ${name}`;
  part(".add").onclick = () => choose(true, (photos) => teach(name, photos));
  part(".rename").onclick = reported(() => rename(name));
  part(".remove").onclick = reported(() => remove(name));
  recordsWhileHeld(part(".record"), name);
  if (!readOnly) takesDrops(card, (photos) => teach(name, photos));
  return card;
}

/** All lessons that share a `sitting` are one change, which one Undo takes back. */
async function teach(name, photos, sitting = {}) {
  const sums = { learned: 0, relabelled: 0, skipped: 0 }, notes = new Set();
  for (let done = 0; done < photos.length;) {
    const batch = batchOf(photos, done), fields = { label: name, continues: sitting.revision };
    tell(`Learning “${name}”: ${done} of ${counted(photos.length, "photo")}…`, true);
    const lesson = await formOf(batch, fields).then((form) => change("learn", form)).catch((error) => {
      throw done ? new Error(`${error.message} It has learnt the first ${done} of ${photos.length}.`) : error;
    });
    if (lesson.learned || lesson.relabelled) sitting.revision = lesson.revision;
    for (const key in sums) sums[key] += lesson[key];
    lesson.notes.forEach((note) => notes.add(note));
    if ((done += batch.length) > photos.length - MOST_SHOTS && lesson.learned) batch.forEach((photo) => showShot(name, photo));
  }
  tell([
    sums.learned && `Learnt ${counted(sums.learned, "photo")} of “${name}”.`,
    sums.relabelled && `Moved ${counted(sums.relabelled, "photo")} to “${name}”.`,
    sums.skipped && `It knew ${counted(sums.skipped, "photo")} of “${name}” already.`,
    ...notes,
  ].filter(Boolean).join(" "));
  await predictAgain();
}

/** Thumbnails live in this tab alone. */
async function showShot(name, photo) {
  const picture = await createImageBitmap(photo).catch(() => null), shots = cards.get(name)?.querySelector(".shots");
  if (!picture || !shots) return;
  const canvas = Object.assign(document.createElement("canvas"), { width: 96, height: 96 });
  const { width, height } = picture, side = Math.min(width, height);
  canvas.getContext("2d").drawImage(picture, (width - side) / 2, (height - side) / 2, side, side, 0, 0, 96, 96);
  picture.close();
  shots.prepend(canvas);
  shots.children[MOST_SHOTS]?.remove();
}

/** Resolves to whether the user agreed. With `text`, the user edits it in #reply. */
function ask(question, consequence, verb, text) {
  $("question").textContent = question;
  $("consequence").textContent = consequence;
  $("confirm").textContent = verb;
  Object.assign($("reply"), { value: text ?? "", hidden: !text, disabled: !text });
  $("dialog").returnValue = "";
  $("dialog").showModal();
  $("reply").select();
  return new Promise((resolve) => { $("dialog").onclose = () => resolve($("dialog").returnValue === "yes"); });
}

async function rename(old) {
  if (!await ask("Rename the class", `It is now called “${old}”.`, "Rename", old)) return;
  const name = stored($("reply").value), card = cards.get(old);
  if (!name || name === old) return;
  const joins = counts.has(old) && counts.has(name);
  if (joins && !await ask("Join two classes?", `“${old}” becomes part of “${name}”.`, "Join")) return;
  const answer = counts.has(old) ? await json("rename", new URLSearchParams({ old, new: name })) : null;
  changes++;
  if (!cards.has(name)) {
    if (!hues.has(name)) hues.set(name, hues.get(old));
    cards.set(name, makeCard(name));
    card.after(cards.get(name));
  }
  cards.get(name).querySelector(".shots").append(...card.querySelector(".shots").children);
  if (drafts.delete(old)) drafts.add(name);
  showClasses(answer?.classes);
  cards.get(name)?.querySelector(".rename").focus();
  tell([`“${old}” is now “${name}”.`, ...answer?.notes ?? []].join(" "));
  await showLastChange();
  await predictAgain();
}

async function remove(label) {
  if (drafts.delete(label)) {
    showClasses();
  } else {
    const consequence = `The model forgets “${label}” and its ${counted(counts.get(label), "photo")}. This cannot be undone, nor can any earlier change then.`;
    if (!await ask("Remove the class?", consequence, "Remove")) return;
    const { notes } = await change("forget", new URLSearchParams({ label }));
    tell([`Removed “${label}”.`, ...notes].join(" "));
  }
  $("name").focus();
  await predictAgain();
}

async function undo() {
  if ($("last").hidden) throw new Error("There is no change to undo.");
  const { notes } = await change("undo", new URLSearchParams({ revision }));
  // Nothing says which thumbnails are of what is gone.
  for (const card of cards.values()) card.querySelector(".shots").replaceChildren();
  tell(notes.join(" "));
  await predictAgain();
}
