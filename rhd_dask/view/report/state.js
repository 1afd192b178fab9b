// The page's data, and its one state. Every change draws the page again.

const data = JSON.parse(document.getElementById("data").textContent);
const colours = data.colours;
const everyRow = [...data.rows, ...data.others];
const KINDS = ["", "magnitude", "shape", "residual"];
const NAMES = { magnitude: "magnitude", shape: "shape", residual: "new pattern", "": "not flagged" };
const state = { level: data.levels.length - 1, column: 2, rising: false, chosen: data.rows[0], colouring: "outlyingness" };
const at = (id) => document.getElementById(id);
const currentLevel = () => data.levels[state.level];
const kindOf = (row) => KINDS[row.kind[state.level]];
const colourOf = (row) => colours[kindOf(row)] ?? "#333";
const flagged = () => data.rows.filter(kindOf);

function emptied(id) {
  at(id).replaceChildren();
  return at(id);
}
