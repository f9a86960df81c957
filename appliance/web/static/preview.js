// Step through the frames of a series, with the slider, the arrow keys or the wheel.

const preview = document.getElementById("preview");
const [image, slider, caption, fault] = ["img", "input", "output", "[role=alert]"].map((one) => preview.querySelector(one));

function hideIfBroken(thumbnail) {
  const look = () => (thumbnail.hidden = thumbnail.complete && !thumbnail.naturalWidth);
  thumbnail.addEventListener("error", look);
  if (thumbnail.currentSrc) look();
}

function pictureAt(place) {
  let frame = place;
  for (const [uid, frames, number] of pictures) {
    if (frame <= frames) return { place, uid, frames, number, frame };
    frame -= frames;
  }
}

// The caption follows the image that has come, so that it never names another one.
function settle() {
  const { place, uid, frames, number, frame } = asked;
  const parts = [`${place} of ${slider.max}`, number && `instance ${number}`, frames > 1 && `frame ${frame}`];
  caption.textContent = parts.filter(Boolean).join(" · ");
  document.getElementById("attributes").search = new URLSearchParams({ uid, partition: document.body.dataset.partition });
  image.hidden = !image.naturalWidth;
  fault.hidden = !image.hidden;
  isLoading = false;
  follow();
}

// One request at a time: dragging across a thousand frames asks for a few of them.
function follow() {
  if (isLoading || asked.place === slider.valueAsNumber) return;
  [asked, isLoading] = [pictureAt(slider.valueAsNumber), true];
  const path = `instances/${encodeURIComponent(asked.uid)}/frames/${asked.frame}/rendered`;
  image.src = `${preview.dataset.series}/${path}${new URL(image.src).search}`;
}

function step(event, by) {
  event.preventDefault();
  slider.stepUp(by);
  follow();
}

const pictures = JSON.parse(preview.dataset.pictures);
let [asked, isLoading] = [pictureAt(1), true];

document.querySelectorAll(".thumbnail img").forEach(hideIfBroken);
if (image) {
  image.addEventListener("load", settle);
  image.addEventListener("error", settle);
  slider.addEventListener("input", follow);
  image.parentElement.addEventListener("wheel", (event) => step(event, Math.sign(event.deltaY)), { passive: false });
  document.addEventListener("keydown", (event) => {
    const by = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (by && !event.altKey && !event.target.matches("input, select")) step(event, by);
  });
  if (image.complete) settle();
}
