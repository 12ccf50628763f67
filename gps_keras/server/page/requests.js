"use strict";
const PHOTOS_PER_REQUEST = 12, BYTES_PER_REQUEST = 100e6, MOST_BARS = 5, MOST_SHOTS = 12, MANY_CLASSES = 8;
const FRAME_MS = 200, REFRESH_MS = 5000, STATUS_MS = 5000, WEAK_RECALL = 0.7;
const FORMAT_NAMES = { saved_model: "SavedModel", litert: "LiteRT", mediapipe: "MediaPipe", onnx: "ONNX" };
const NO_ANSWER = "The server does not answer. Start it again, and this page will carry on.";

const $ = (id) => document.getElementById(id);
const copyOf = (id) => $(id).content.firstElementChild.cloneNode(true);
const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const counted = (n, one, many = one + "s") => `${n.toLocaleString("en")} ${n === 1 ? one : many}`;
const stored = (name) => name.trim().normalize("NFC");

let counts = new Map();   // The server's classes.
const drafts = new Set(); // Classes that have a name and no photo yet.
const cards = new Map(), bars = new Map();
let readOnly = false, changes = 0;

// Messages and requests. Names reach the page only as text, never as HTML.

let statusTimer;
function tell(sentence, stays = false) {
  clearTimeout(statusTimer);
  $("status").textContent = sentence;
  if (!stays) statusTimer = setTimeout(() => tell("", true), STATUS_MS + 40 * sentence.length);
}

const complain = (sentence) => { $("error").textContent = sentence; };

/** Wraps what the user starts, so that any failure appears as a sentence. */
const reported = (action) => async (...given) => {
  complain("");
  try {
    await action(...given);
  } catch (error) {
    tell("");
    complain(error.message);
  }
};

async function request(route, body) {
  // An address with a password in it cannot be fetched, so the page's own is built anew.
  const address = new URL(route, location.origin + location.pathname);
  const response = await fetch(address, body && { method: "POST", body }).catch(() => {
    throw new Error(NO_ANSWER);
  });
  if (response.ok) return response;
  const { detail } = await response.json().catch(() => ({}));
  throw new Error(detail ?? `The server failed with status ${response.status}. See its log.`, { cause: response.status });
}

const json = async (route, body) => (await request(route, body)).json();

/** The photos from `start` on that go into one request. */
function batchOf(photos, start) {
  let bytes = 0;
  return photos.slice(start, start + PHOTOS_PER_REQUEST)
    .filter((photo, place) => (bytes += photo.size) <= BYTES_PER_REQUEST || !place);
}

async function formOf(photos, fields = {}) {
  const form = new FormData();
  for (const photo of photos) {
    // Otherwise a file that has gone would look like a server that has.
    await photo.slice(0, 1).arrayBuffer().catch(() => {
      throw new Error(`Cannot open ${photo.name}. Choose it again.`);
    });
    form.append("images", photo);
  }
  for (const [name, value] of Object.entries(fields)) if (value) form.append(name, value);
  return form;
}

async function change(route, body) {
  const answer = await json(route, body);
  changes++;
  showClasses(answer.classes);
  await showLastChange();
  return answer;
}

async function refresh() {
  const before = changes, classes = await json("classes");
  if (before === changes) showClasses(classes);
}

let revision = ""; // The state that the Undo button speaks of.
async function showLastChange() {
  const before = changes, last = await json("undo");
  if (before !== changes) return;
  revision = last.revision;
  $("last").hidden = !last.steps;
  $("last-change").textContent = $("last-change").title = last.change ?? "";
}

let estimated = ""; // The state that the classes' figures are of.
/** An estimate takes seconds for a large model, so it is asked for only after a change. */
async function showEstimate() {
  const state = revision;
  if (state === estimated) return;
  const classes = new Map(Object.entries((await json("estimate")).classes));
  estimated = state;
  for (const [name, card] of cards) {
    const { recall = null, taken_for: other } = classes.get(name) ?? {}, figure = card.querySelector(".recall");
    const weak = recall !== null && recall < WEAK_RECALL;
    figure.textContent = recall === null ? "" : `${Math.round(100 * recall)}% recognised${weak ? `, often taken for “${other}”` : ""}`;
    figure.classList.toggle("weak", weak);
  }
}
