"use strict";
const collator = new Intl.Collator(undefined, { numeric: true });

function keyOf(cell) {
  return "sort" in cell.dataset ? Number(cell.dataset.sort) : cell.textContent.trim();
}

function sortBy(heading) {
  const table = heading.closest("table");
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of table.tHead.rows[0].cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const rows = [...table.tBodies[0].rows].map((row) => [keyOf(row.cells[heading.cellIndex]), row]);
  rows.sort(([a], [b]) => {
    if (a === "" || b === "") return (a === "") - (b === ""); // empty cells stay last
    return sign * (typeof a === "number" && typeof b === "number" ? a - b : collator.compare(a, b));
  });
  table.tBodies[0].append(...rows.map(([, row]) => row));
}

const viewer = document.body.appendChild(document.createElement("dialog"));
viewer.addEventListener("click", () => viewer.close());

// Opens the part that a link leads into.
function reveal(element) {
  for (let part = element?.closest("details"); part; part = part.parentElement.closest("details")) part.open = true;
}

function showTarget(hash) {
  const target = document.getElementById(decodeURIComponent(hash.slice(1)));
  reveal(target);
  target?.scrollIntoView();
}

addEventListener("click", ({ target }) => {
  const link = target.closest('a[href^="#"]');
  if (link) showTarget(link.hash);
});
addEventListener("load", () => showTarget(location.hash));

// Makes the tables sort, the pictures enlarge and the commands copy.
function enhance(part) {
  for (const button of part.querySelectorAll(".open-all")) {
    button.hidden = false;
    button.onclick = () => button.closest("article").querySelectorAll("details").forEach((each) => (each.open = true));
  }
  for (const command of part.querySelectorAll(".command")) {
    command.onclick = () => {
      getSelection().selectAllChildren(command);
      if (document.execCommand("copy")) command.classList.add("copied"); // the Clipboard API needs https
    };
    command.onkeyup = (event) => event.key === "Enter" && command.click();
  }
  for (const heading of part.querySelectorAll("table.sortable thead th")) {
    const button = document.createElement("button");
    button.append(...heading.childNodes);
    heading.append(button);
    heading.addEventListener("click", () => sortBy(heading));
  }
  for (const picture of part.querySelectorAll("img.kept")) {
    const enlarge = () => {
      viewer.replaceChildren(Object.assign(new Image(), { src: picture.src, alt: picture.alt }));
      viewer.showModal();
    };
    picture.addEventListener("click", enlarge);
    picture.addEventListener("keyup", (event) => event.key === "Enter" && enlarge());
  }
}
