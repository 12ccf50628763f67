// Exports.

function save(content, name) {
  const link = Object.assign(document.createElement("a"), { href: URL.createObjectURL(content), download: name });
  link.click();
  pause(60e3).then(() => URL.revokeObjectURL(link.href));
  tell(`Downloaded ${name}.`);
}

function makeDownload(format) {
  const button = document.createElement("button"), title = FORMAT_NAMES[format] ?? format;
  button.textContent = title;
  button.onclick = reported(async () => {
    button.disabled = true;
    tell(`Exporting for ${title}. This can take a minute or two…`, true);
    const zip = await request(`export/${format}`).then((x) => x.blob()).finally(() => { button.disabled = false; });
    save(zip, `${format}.zip`);
  });
  return button;
}

// Start.

$("new").onsubmit = reported((event) => {
  event.preventDefault();
  const name = stored($("name").value);
  if (!name) throw new Error("A class needs a name that is not blank.");
  drafts.add(name);
  $("name").value = $("filter").value = "";
  showClasses();
  cards.get(name).querySelector(".add").focus();
});
$("other").onsubmit = reported(async (event) => {
  event.preventDefault();
  await teach(stored($("other-name").value) || " ", [answered]);
  $("other-name").value = "";
});
$("pile-other").onsubmit = (event) => {
  event.preventDefault();
  answerWith(stored($("pile-name").value) || " ");
  $("pile-name").value = "";
};
$("pile-name").onkeydown = (event) => { if (event.key === "Escape") goTo(); };
$("pile-add").onclick = () => choose(true, addToPile);
$("pile-skip").onclick = () => answerWith(null);
$("pile-download").onclick = reported(downloadLabels);
$("pile-clear").onclick = closePile;
$("tiles").onkeydown = onKey;
takesDrops($("pile"), addToPile);
$("undo").onclick = () => inOrder(reported(() => goBack()));
$("pile").onkeydown = (event) => {
  const undoes = (event.ctrlKey || event.metaKey) && event.key === "z" && !event.repeat;
  if (undoes && !event.target.matches("input")) inOrder(reported(() => goBack(pile.answers.pop())));
};
$("filter").oninput = () => showClasses();
$("choose").onclick = () => choose(false, tryPhoto);
$("camera").onclick = reported(() => $("video").hidden ? startCamera() : stopCamera());
$("dismiss").onclick = () => complain("");
takesDrops($("try"), tryPhoto);
document.onpaste = (event) => event.clipboardData.files.length && reported(tryPhoto)([...event.clipboardData.files]);
// A photo that misses its target must not replace the page.
document.ondragover = document.ondrop = (event) => event.preventDefault();

// Commands and other tabs change the model too.
(async () => {
  for (let settings; ; await pause(REFRESH_MS)) {
    try {
      if (!settings) {
        settings = await json("settings");
        document.body.classList.toggle("read-only", readOnly = settings.read_only);
        $("formats").append(...settings.formats.map(makeDownload));
      }
      await refresh();
      if (!readOnly) {
        await showLastChange();
        if (revision !== estimated) await Promise.all([showEstimate(), inTurn(review)]);
      }
      if ($("error").textContent === NO_ANSWER) complain("");
    } catch (error) {
      complain(error.message);
    }
  }
})();
