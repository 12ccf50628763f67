// Photos from files.

function choose(multiple, take) {
  Object.assign($("files"), { multiple, value: "", onchange: reported(() => take([...$("files").files])) }).click();
}

/** The file, or all the files in a folder but the hidden ones. */
async function filesIn(entry) {
  if (entry.isFile) {
    const file = await new Promise((resolve, reject) => entry.file(resolve, reject));
    return [Object.assign(file, { path: entry.fullPath.slice(1) })];
  }
  const reader = entry.createReader(), files = [];
  for (let some; (some = await new Promise((resolve, reject) => reader.readEntries(resolve, reject))).length;) {
    for (const each of some) if (!/^\.|^(thumbs\.db|desktop\.ini)$/i.test(each.name)) files.push(...await filesIn(each));
  }
  return files;
}

function takesDrops(zone, take) {
  zone.ondragover = () => zone.classList.add("over");
  zone.ondragleave = () => zone.classList.remove("over");
  zone.ondrop = reported(async (event) => {
    zone.classList.remove("over");
    const items = [...event.dataTransfer.items].filter((item) => item.kind === "file");
    const found = items.map((item) => item.webkitGetAsEntry()?.isDirectory ? filesIn(item.webkitGetAsEntry()) : item.getAsFile());
    const photos = (await Promise.all(found)).flat();
    if (!photos.length) throw new Error("That holds no file. Save the photo, then drop it here.");
    await take(photos);
  });
}

// The camera.

let camera = null; // A promise of its stream, while it is on.

function startCamera() {
  return camera ??= (async () => {
    if (!navigator.mediaDevices) throw new Error("a browser allows one only on localhost or over HTTPS");
    const stream = await navigator.mediaDevices.getUserMedia({ video: { facingMode: "environment" } });
    stream.getTracks()[0].onended = stopCamera;
    $("video").srcObject = stream;
    await $("video").play();
    showOnStage($("video"));
    watch(stream);
    return stream;
  })().catch((error) => {
    camera = null;
    throw new Error(`Cannot use a camera: ${error.message.replace(/\.$/, "")}. Choose photos instead.`);
  });
}

function stopCamera() {
  $("video").srcObject?.getTracks().forEach((track) => track.stop());
  camera = $("video").srcObject = null;
  showOnStage($("hint"));
}

async function frame() {
  const { videoWidth: width, videoHeight: height } = $("video");
  const canvas = Object.assign(document.createElement("canvas"), { width, height });
  canvas.getContext("2d").drawImage($("video"), 0, 0);
  const blob = await new Promise((resolve) => canvas.toBlob(resolve, "image/jpeg", 0.9));
  return new File([blob], "camera.jpg");
}

async function watch(stream) {
  while ($("video").srcObject === stream) {
    const looks = counts.size && !document.hidden && !document.querySelector(".held");
    const work = looks && frame().then((photo) => $("video").srcObject === stream && predict(photo));
    await Promise.all([work, pause(FRAME_MS)]).catch((error) => { complain(error.message); return pause(REFRESH_MS); });
  }
}

function recordsWhileHeld(button, name) {
  let press = null;
  const release = () => { press = null; button.classList.remove("held"); };
  const hold = reported(async () => {
    const own = press = {}, waiting = [];
    let lessons = Promise.resolve();
    button.classList.add("held");
    try {
      // A click that only started the camera, or that went to allow it, takes no photo.
      const wasOn = camera, stream = await startCamera();
      for (let more = wasOn || press === own; more && $("video").srcObject === stream; more = press === own) {
        waiting.push(await frame());
        // Frames that come during a lesson go into the next.
        lessons = lessons.then(() => waiting.length && teach(name, waiting.splice(0), own));
        lessons.catch(release);
        await pause(FRAME_MS);
      }
      await lessons;
    } finally {
      if (press === own) release();
    }
  });
  button.onpointerdown = (event) => {
    // The first thumbnails push the button from under the pointer.
    button.setPointerCapture(event.pointerId);
    if (!event.button) hold();
  };
  button.onkeydown = (event) => {
    if (event.key !== " " && event.key !== "Enter") return;
    event.preventDefault();
    if (!event.repeat) hold();
  };
  button.onkeyup = (event) => { event.preventDefault(); release(); };
  button.onlostpointercapture = button.onblur = release;
  button.oncontextmenu = (event) => event.preventDefault();
  // A screen reader clicks without pressing.
  button.onclick = (event) => { if (!event.detail) { hold(); release(); } };
}
