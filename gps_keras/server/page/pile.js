// A pile of unlabelled photos. The server holds their features, and this tab their files.

const TILES = 12, MOST_KEYS = 9;
const pile = {
  photos: new Map(), // By the server's id: its `files`, the `answer` for it, and what the user did.
  shown: [],         // The ids in the grid.
  current: null,
  capacity: Infinity,
  names: [],         // The classes in the order of their keys.
  answers: [],       // For each answer, the id if it was a skip.
  work: Promise.resolve(),
  input: Promise.resolve(),
  renewing: false,   // Keys would then go to a photo that is done.
};
const tiles = new Map(), keys = new Map();

const labelOf = (id) => pile.photos.get(id).chosen ?? pile.photos.get(id).answer?.learned;
const isOpen = (id) => !labelOf(id) && !pile.photos.get(id).skipped;

/** Requests keep the order of the user's answers, however fast those come. */
function inTurn(work) {
  const done = pile.work.then(work);
  pile.work = done.catch(() => {});
  return done;
}

/** What the user does during an undo waits until the cursor is back. Nothing waits for a lesson. */
const inOrder = (act) => { pile.input = pile.input.then(act); };
const answerWith = (name) => inOrder(() => { label(name); });

async function send(files, again = false) {
  const notes = [];
  for (let done = 0; done < files.length;) {
    const room = again ? Infinity : pile.capacity - pile.photos.size;
    if (room <= 0) {
      complain(`A pile holds ${counted(pile.capacity, "photo")}, so the last ${files.length - done} were left out.`);
      break;
    }
    tell(`Looking at the pile: ${done} of ${counted(files.length, "photo")}…`, true);
    const batch = batchOf(files, done).slice(0, room), held = await json("pile", await formOf(batch));
    pile.capacity = held.capacity;
    held.ids.forEach((id, place) => {
      if (id && !pile.photos.has(id)) pile.photos.set(id, { files: new Map() });
      pile.photos.get(id)?.files.set(batch[place].path ?? batch[place].name, batch[place]);
    });
    notes.push(...held.notes);
    done += batch.length;
  }
  tell(notes.slice(0, 3).join(" "));
}

/** Asks for the guesses for `ids`, and returns the `count` that are best to label. */
async function suggested(ids, count) {
  if (!ids.length) return [];
  const ask = () => json("suggest", new URLSearchParams({ ids, count }));
  const found = await ask().catch(async (error) => {
    if (error.cause !== 410) throw error;
    // The server was started again, or has made room for another pile.
    await send(ids.map((id) => pile.photos.get(id).files.values().next().value), true);
    return ask();
  });
  const undone = ids.filter((id) => pile.photos.get(id).answer?.learned && !found.photos[id].learned);
  for (const id of ids) pile.photos.get(id).answer = found.photos[id];
  if (undone.length) bringBack(undone);
  return found.next;
}

/** Brings the grid up to date with the model, and renews it once it is done. */
async function review() {
  const ids = [...pile.photos.keys()];
  await suggested(ids, 0);
  const waits = ids.some((id) => pile.photos.get(id).chosen);
  if (!waits && !pile.shown.some(isOpen)) {
    const next = await suggested(ids.filter(isOpen), TILES);
    if (next.length) [pile.shown, pile.current] = [next, next[0]];
    else if (ids.length) tell("Nothing is left to label but near-copies and what you skipped.");
  }
  showPile();
}

function showPile() {
  const ids = [...pile.photos.keys()], hadFocus = $("tiles").contains(document.activeElement);
  $("pile").classList.toggle("open", ids.length > 0);
  const labelled = ids.filter(labelOf).length;
  $("pile-total").textContent = ids.length ? `${labelled} of ${counted(ids.length, "photo")} labelled` : "";
  // A class keeps its key while others come.
  const names = new Set([...counts.keys(), ...ids.map((id) => pile.photos.get(id).chosen).filter(Boolean)]);
  pile.names = [...new Set([...pile.names, ...names])].filter((name) => names.has(name)).slice(0, MOST_KEYS);
  arrange($("keys"), keys, pile.names, makeKey);
  pile.names.forEach((name, place) => { keys.get(name).firstElementChild.textContent = place + 1; });
  arrange($("tiles"), tiles, pile.shown, makeTile);
  for (const [id, tile] of tiles) showTile(id, tile);
  if (hadFocus) tiles.get(pile.current)?.firstElementChild.focus();
}

function showTile(id, tile) {
  const { answer: { label, known, probability }, skipped } = pile.photos.get(id), own = labelOf(id);
  tile.classList.toggle("current", id === pile.current);
  tile.firstElementChild.tabIndex = id === pile.current ? 0 : -1;
  // A guess must not change under the key or the pointer that is about to accept it.
  const aimedAt = tile.classList.contains("current") || tile.matches(":hover");
  if (aimedAt && isOpen(id) && !tile.classList.contains("done") && counts.has(tile.dataset.guess)) return;
  const guess = tile.dataset.guess = own ?? (counts.size > 1 ? label : null) ?? "";
  const words = own ? `✓ ${own}` : skipped ? "Skipped" : guess ? `${guess}?` : "No guess yet";
  tile.querySelector(".name").textContent = words;
  tile.querySelector(".share").textContent = !isOpen(id) || !guess ? "" : known ? `${Math.round(100 * probability)}%` : "new?";
  tile.firstElementChild.ariaLabel = `${tile.querySelector("img").alt}: ${words}`;
  tile.classList.toggle("done", !isOpen(id));
  tile.classList.toggle("unsure", !own && !(guess && known));
  tile.style.setProperty("--colour", own ? colourOf(own) : "gray");
}

function makeTile(id) {
  const tile = copyOf("tile"), [[name, file]] = pile.photos.get(id).files, image = tile.querySelector("img");
  Object.assign(image, { alt: name, title: name, src: URL.createObjectURL(file) });
  image.onload = image.onerror = () => URL.revokeObjectURL(image.src);
  tile.querySelector(".picture").onclick = () => goTo(id);
  tile.querySelector(".guess").onclick = () => inOrder(() => { goTo(id); accept(); });
  return tile;
}

function makeKey(name) {
  const key = copyOf("key");
  key.lastElementChild.textContent = key.title = name;
  key.style.setProperty("--colour", colourOf(name));
  key.onclick = () => answerWith(name);
  return key;
}

function goTo(id = pile.current) {
  pile.current = id;
  showPile();
  tiles.get(id)?.firstElementChild.focus();
}

function accept() {
  const guess = tiles.get(pile.current).dataset.guess;
  if (guess) label(guess); else $("pile-name").focus();
}

/** Teaches the current photo, or with no name skips it. */
const label = reported(async (name) => {
  if (pile.renewing) return;
  const id = pile.current, photo = pile.photos.get(id), at = pile.shown.indexOf(id);
  if (name) photo.chosen = name; else photo.skipped = true;
  pile.answers.push(name ? null : id);
  const next = [...pile.shown.slice(at), ...pile.shown].find(isOpen);
  pile.renewing = !next;
  goTo(next);
  await inTurn(async () => {
    try {
      if (name) await teach(name, [photo.files.values().next().value]);
      if (name) photo.answer.learned = name;
    } catch (error) {
      // Back to the photo, unless the user has gone on.
      if (pile.current === next) pile.current = id;
      throw error;
    } finally {
      if (photo.chosen === name) photo.chosen = null;
      await review().finally(() => { if (!next) pile.renewing = false; });
    }
  });
});

/** Puts photos back into the grid, with the cursor on the first. */
function bringBack(ids) {
  pile.shown = [...ids.filter((id) => !pile.shown.includes(id)), ...pile.shown].slice(0, TILES);
  pile.current = ids.find((id) => pile.shown.includes(id));
}

/** A `skipped` photo's id comes back. Without one, the model's last change is undone. */
function goBack(skipped) {
  return inTurn(async () => {
    if (skipped) {
      pile.photos.get(skipped).skipped = false;
      bringBack([skipped]);
    } else {
      await undo();
    }
    await review();
  });
}

function onKey(event) {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  const columns = getComputedStyle($("tiles")).gridTemplateColumns.split(" ").length;
  const step = { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -columns, ArrowDown: columns }[event.key];
  const name = pile.names[event.key - 1];
  if (step) inOrder(() => goTo(pile.shown[pile.shown.indexOf(pile.current) + step]));
  else if (event.repeat) return;
  else if (event.key === "Enter" || event.key === " ") inOrder(accept);
  else if (event.key === "Delete" || event.key === "Backspace") answerWith(null);
  else if (name) answerWith(name);
  // The letter itself then lands in the box.
  else return event.key.length === 1 ? $("pile-name").focus() : undefined;
  event.preventDefault();
}

const addToPile = (files) => inTurn(async () => {
  await send(files).finally(review);
  goTo();
});

/** As `learn` reads it. A spreadsheet takes none of its cells for a formula. */
const downloadLabels = () => inTurn(async () => {
  await review();
  const cell = (text, guard) => `"${text.replace(/^(?='*[=+@-]|[\t\r])/, guard).replaceAll('"', '""')}"`;
  const rows = [...pile.photos.values()].flatMap(({ files, answer, skipped }) => [...files.keys()].map((path) => [
    cell(path.replace(/^(?=#|sep=)/, "./"), "./"),
    ...answer.learned ? [cell(answer.learned, "'"), "given", ""]
      : skipped || !answer.label ? ["", "none", ""]
      : [cell(answer.label, "'"), "guessed", answer.probability.toFixed(3)],
  ]));
  const paths = rows.map(([path]) => path).sort(), twice = paths.find((path, at) => path === paths[at + 1]);
  if (twice) complain(`Several photos are called ${twice}. Drop their folders instead, so that their rows differ.`);
  // The mark tells Excel that this is UTF-8.
  save(new Blob(["\ufeffpath,label,source,probability\n", ...rows.map((row) => `${row}\n`)]), "labels.csv");
});

const closePile = () => inTurn(() => {
  pile.photos.clear();
  [pile.shown, pile.answers] = [[], []];
  showPile();
  $("pile-add").focus();
});
