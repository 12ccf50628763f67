// Predictions.

let still = null;    // The photo on the stage, unless the camera is.
let answered = null; // The photo that the bars are of, and that a correction teaches.
let asked = 0;

function showOnStage(shown) {
  for (const each of $("stage").children) each.hidden = each !== shown;
  $("camera").textContent = shown === $("video") ? "Stop camera" : "Start camera";
  $("verdict").ariaLive = shown === $("video") ? "off" : "polite";
  $("answer").hidden = true;
  still = answered = null;
  asked++;
}

async function tryPhoto([photo, ...others]) {
  if (!photo) return;
  stopCamera();
  showOnStage($("photo"));
  URL.revokeObjectURL($("photo").src);
  $("photo").src = URL.createObjectURL(photo);
  if (others.length) tell("It shows one photo at a time, so this is the first.");
  await predict(still = photo);
}

async function predictAgain() {
  $("answer").hidden ||= !counts.size;
  if (still && counts.size) await predict(still);
}

async function predict(photo) {
  const turn = ++asked, response = await request("predict", await formOf([photo]));
  const [{ label, known, probabilities }] = await response.json();
  if (turn !== asked) return;
  answered = photo;
  const shares = new Map(Object.entries(probabilities));
  let names = [...shares.keys()].sort((a, b) => shares.get(b) - shares.get(a)).slice(0, MOST_BARS);
  // Live bars must not swap places under a pointer or the keyboard, or a click would teach another class.
  const shown = [...$("bars").children].map((bar) => bar.dataset.name);
  const aimedAt = !still && $("bars").matches(":hover, :has(:focus-visible)");
  if (aimedAt && shown.length === names.length && shown.every((name) => shares.has(name))) names = shown;
  const focused = document.activeElement;
  arrange($("bars"), bars, names, makeBar);
  if ($("bars").contains(focused)) focused.focus({ preventScroll: true });
  for (const [name, bar] of bars) {
    bar.style.setProperty("--share", `${100 * shares.get(name)}%`);
    bar.querySelector(".share").textContent = `${Math.round(100 * shares.get(name))}%`;
  }
  $("verdict").textContent = known ? label : "None of these";
  $("bars").classList.toggle("unknown", !known);
  $("caution").textContent = JSON.parse(response.headers.get("Notes")).join(" ").replace("`known`", "“None of these”");
  $("answer").hidden = false;
}

function makeBar(name) {
  const bar = copyOf("bar");
  bar.dataset.name = bar.querySelector(".name").textContent = name;
  Object.assign(bar.firstElementChild, { disabled: readOnly, onclick: reported(() => teach(name, [answered])) });
  bar.style.setProperty("--colour", colourOf(name));
  return bar;
}
