// Sorts the table of files by the column whose head is clicked. A second click turns the order round.
const table = document.getElementById("files");
const byText = new Intl.Collator("en", {numeric: true}).compare;
for (const head of table.tHead.rows[0].cells) {
  head.firstElementChild.addEventListener("click", () => {
    const isNumber = head.classList.contains("number");
    const before = head.getAttribute("aria-sort");
    const descends = before ? before === "ascending" : isNumber;
    for (const other of head.parentNode.cells) other.removeAttribute("aria-sort");
    head.setAttribute("aria-sort", descends ? "descending" : "ascending");
    const text = row => row.cells[head.cellIndex].textContent;
    const number = row => (text(row) ? Number(text(row).replaceAll(",", "")) : -Number.MAX_VALUE / 2);
    const compare = (a, b) => (isNumber ? number(a) - number(b) : byText(text(a), text(b)));
    const rows = [...table.tBodies[0].rows].sort((a, b) => (descends ? compare(b, a) : compare(a, b)));
    table.tBodies[0].append(...rows);
  });
}
