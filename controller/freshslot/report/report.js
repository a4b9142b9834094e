"use strict";

function choosePair(rank) {
  for (const detail of document.querySelectorAll(".detail")) {
    detail.hidden = detail.dataset.pair !== rank;
  }
  for (const button of document.querySelectorAll("button.pair")) {
    button.setAttribute("aria-pressed", button.dataset.pair === rank);
  }
}

function saveFigure(figure) {
  const text = new XMLSerializer().serializeToString(figure.querySelector("svg"));
  const title = figure.querySelector("h3").textContent;
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([text], { type: "image/svg+xml" }));
  link.download = `${title.toLowerCase().replace(/[^a-z0-9]+/g, "-")}.svg`;
  link.click();
}

document.addEventListener("click", ({ target }) => {
  if (target.matches("button.pair")) choosePair(target.dataset.pair);
  if (target.matches("button.save")) saveFigure(target.closest("figure"));
});
choosePair("0");
