// Shows the sections that sections.py describes: each is a table, and a drawing of the chosen row.
// Names come from users' files, so they are only ever set as text.

const ROWS_PER_PAGE = 200;
const COLOURS = { curve: "31,95,168", data: "77,77,77", accent: "200,55,45" };
const MARKS = {
  max_t: "circle-open",
  max_slope_t: "diamond-open",
  onset_t: "square-open",
  crossing_t: "triangle-right-open",
  last_crossing_t: "triangle-left-open",
  peaks: "triangle-down",
};
const collator = new Intl.Collator("en", { numeric: true, sensitivity: "base" }); // A2 before A10

function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function shown(cell) {
  const tiny = typeof cell === "number" && cell !== 0 && Math.abs(cell) < 1e-4;
  return tiny ? cell.toExponential(1) : String(cell ?? "");
}

// Sorting and filtering

function compareCells(column, a, b) {
  return column.kind === "number" ? a - b : collator.compare(a, b);
}

// Whether a cell passes what was typed above its column.
function testFor(column, typed) {
  const order = (cell, text) => {
    if (cell === null) return NaN;
    if (column.kind === "number") return cell - Number(text);
    // The date 2020-03 stands for that whole month.
    return collator.compare(column.kind === "date" ? cell.slice(0, text.length) : cell, text);
  };
  const range = typed.match(/^(.+?)\s*\.\.\s*(.+)$/);
  if (range) return (cell) => order(cell, range[1]) >= 0 && order(cell, range[2]) <= 0;
  const [, sign, text] = typed.match(/^(<=|>=|!=|<|>|=)?\s*(.*)$/);
  if (!text) return () => true;
  const contains = (cell) => shown(cell).toLowerCase().includes(typed.toLowerCase());
  const signs = {
    "<": (cell) => order(cell, text) < 0,
    "<=": (cell) => order(cell, text) <= 0,
    ">": (cell) => order(cell, text) > 0,
    ">=": (cell) => order(cell, text) >= 0,
    "=": (cell) => order(cell, text) === 0,
    "!=": (cell) => order(cell, text) !== 0,
  };
  return signs[sign] ?? (column.kind === "number" ? signs["="] : contains);
}

// Empty cells come last, whichever the direction.
function sorted(rows, column, direction) {
  return rows.sort((i, j) => {
    const [a, b] = [column.cells[i], column.cells[j]];
    if (a === null || b === null) return (a === null) - (b === null);
    return direction * compareCells(column, a, b);
  });
}

// Drawing

async function unpacked(drawing) {
  const bytes = Uint8Array.from(atob(drawing), (character) => character.charCodeAt(0));
  const stream = new Response(bytes).body.pipeThrough(new DecompressionStream("deflate-raw"));
  return new Response(stream).json();
}

// Plotly reads a few HTML tags in its labels.
function escaped(text) {
  return text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

// Plotly would draw a number of milliseconds in the browser's zone.
function inUtc(time) {
  return time === null ? null : new Date(time).toISOString().slice(0, -1);
}

// A closed outline for each run of points at which a band has both limits.
function outline(t, lower, upper) {
  const [x, y] = [[], []];
  let run = [];
  for (let i = 0; i <= t.length; i++) {
    if (lower[i] != null && upper[i] != null) run.push(i);
    else if (run.length) {
      const back = run.slice().reverse();
      x.push(...run.map((k) => t[k]), ...back.map((k) => t[k]), null);
      y.push(...run.map((k) => lower[k]), ...back.map((k) => upper[k]), null);
      run = [];
    }
  }
  return { x, y };
}

function trace(layer, name, [x, y, third]) {
  const colour = (opacity) => `rgba(${COLOURS[layer.colour]},${opacity})`;
  const errors = third && { error_y: { array: third, color: colour(0.4), thickness: 1, width: 0 } };
  const styles = {
    points: () => ({
      mode: "markers",
      marker: { color: colour(0.6), size: x.length > 500 ? 3 : 6 },
      ...errors,
    }),
    crosses: () => ({ mode: "markers", marker: { color: colour(1), size: 8, symbol: "x" } }),
    marks: () => ({
      mode: "markers",
      marker: { color: colour(1), size: 11, symbol: MARKS[name], line: { width: 1.5 } },
    }),
    line: () => ({ mode: "lines", line: { color: colour(1), width: 2 } }),
    dashes: () => ({ mode: "lines", line: { color: colour(1), width: 2, dash: "dash" } }),
    band: () => ({
      ...outline(x, y, third),
      mode: "none",
      fill: "toself",
      fillcolor: colour(0.2),
      hoverinfo: "skip",
    }),
  };
  const common = { x, y, name: escaped(name), showlegend: name !== "" };
  return { ...common, yaxis: layer.panel ? "y2" : "y", ...styles[layer.kind]() };
}

function draw(figure, section, row, arrays, logAxis) {
  const traces = section.layers
    .filter((layer) => arrays[layer.arrays[1]]?.some((value) => value !== null))
    .map((layer) => {
      const column = section.columns.find(({ title }) => title === layer.titled_by);
      const name = column ? shown(column.cells[row]) : layer.title;
      const [t, ...values] = layer.arrays.map((key) => arrays[key]);
      return trace(layer, name, [section.dated ? t.map(inUtc) : t, ...values]);
    });
  const axis = (title) => ({ title: { text: escaped(title) }, automargin: true, zeroline: false });
  const [upper, lower] = section.y_titles;
  const layout = {
    margin: { t: 30, r: 10, b: 45, l: 60 },
    font: { family: "system-ui, sans-serif" },
    showlegend: true,
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    modebar: { orientation: "v" },
    xaxis: {
      ...axis(section.t_title),
      type: section.dated ? "date" : "linear",
      anchor: lower ? "y2" : "y",
    },
    yaxis: {
      ...axis(upper),
      type: logAxis ? "log" : "linear",
      exponentformat: "e",
      domain: [lower ? 0.44 : 0, 1],
    },
    ...(lower && {
      yaxis2: { ...axis(lower), exponentformat: "e", domain: [0, 0.38], zeroline: true },
    }),
  };
  const modeBarButtons = [["zoom2d", "pan2d", "resetScale2d", "toImage"]];
  const options = { modeBarButtons, displaylogo: false, responsive: true };
  return Plotly.react(figure, traces, layout, options);
}

// A section

class Browser {
  constructor(section, number) {
    this.section = section;
    this.node = document.getElementById("section").content.firstElementChild.cloneNode(true);
    this.node.id = `section-${number}`;
    this.tests = new Map(); // by column
    this.sort = null;
    this.find("h2").textContent = section.title;
    this.find(".text").textContent = section.text;
    this.find("label span").textContent = section.flag_title;
    this.find("label").hidden = !section.flagged;
    this.find("label input").onchange = () => this.arrange();
    this.find(".log").checked = section.log_axis;
    this.find(".log").onchange = () => this.choose(this.place);
    this.find(".previous").onclick = () => this.choose(this.first - ROWS_PER_PAGE);
    this.find(".next").onclick = () => this.choose(this.first + ROWS_PER_PAGE);
    this.find(".scroller").onkeydown = (event) => this.onKey(event);
    section.columns.forEach((column) => this.addHeading(column));
  }

  find(selector) {
    return this.node.querySelector(selector);
  }

  addHeading(column) {
    const button = element("button", { textContent: column.title });
    const heading = element("th", { className: column.kind, title: column.meaning }, button);
    button.onclick = () => {
      const direction = this.sort?.column === column ? -this.sort.direction : 1;
      this.sort = { column, direction };
      this.find("[aria-sort]")?.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", direction > 0 ? "ascending" : "descending");
      this.arrange();
    };
    const input = element("input", { size: 1, placeholder: "filter" });
    input.setAttribute("aria-label", `Filter ${column.title}`);
    input.oninput = () => {
      this.tests.set(column, testFor(column, input.value.trim()));
      this.arrange();
    };
    this.find(".titles").append(heading);
    this.find(".filters").append(element("th", {}, input));
  }

  // Filters and sorts the rows, and chooses the first.
  arrange() {
    const { drawings, flagged } = this.section;
    const [tests, onlyFlagged] = [[...this.tests], this.find("label input").checked];
    this.rows = [...drawings.keys()].filter(
      (row) =>
        (!onlyFlagged || flagged[row]) && tests.every(([column, test]) => test(column.cells[row])),
    );
    if (this.sort) sorted(this.rows, this.sort.column, this.sort.direction);
    this.first = null;
    this.choose(0);
  }

  showPage(first) {
    const { columns, flagged, drawings } = this.section;
    const rows = this.rows.slice(first, first + ROWS_PER_PAGE);
    const lines = rows.map((row, k) => {
      const cells = columns.map((x) => element("td", { className: x.kind }, shown(x.cells[row])));
      const className = flagged?.[row] ? "flagged" : "";
      return element("tr", { className, onclick: () => this.choose(first + k) }, ...cells);
    });
    this.first = first;
    this.find("tbody").replaceChildren(...lines);
    this.find(".scroller").scrollTop = 0;
    const written = (count) => count.toLocaleString("en");
    const paged = this.rows.length > ROWS_PER_PAGE;
    const page = paged ? `${written(first + 1)} to ${written(first + rows.length)} of ` : "";
    const all = this.rows.length < drawings.length ? ` (of ${written(drawings.length)})` : "";
    const noun = this.rows.length === 1 ? "row" : "rows";
    this.find(".count").textContent = `${page}${written(this.rows.length)} ${noun}${all}`;
    this.find(".previous").hidden = this.find(".next").hidden = !paged;
    this.find(".previous").disabled = first === 0;
    this.find(".next").disabled = first + ROWS_PER_PAGE >= this.rows.length;
  }

  // By its place among the rows that pass the filters.
  choose(place) {
    const first = place - (place % ROWS_PER_PAGE);
    if (first !== this.first) this.showPage(first);
    this.place = place;
    this.find("[aria-selected]")?.removeAttribute("aria-selected");
    this.find("tbody").children[place - first]?.setAttribute("aria-selected", "true");
    this.find(".detail").style.visibility = this.rows.length ? "visible" : "hidden";
    if (this.rows.length) this.showDetail(this.rows[place]);
  }

  onKey(event) {
    const place = this.place + { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (!(place in this.rows)) return;
    event.preventDefault();
    this.choose(place);
    this.find("[aria-selected]").scrollIntoView({ block: "nearest" });
  }

  async showDetail(row) {
    const arrays = await unpacked(this.section.drawings[row]);
    if (row !== this.rows[this.place]) return; // another row has been chosen meanwhile
    const [first, ...others] = this.section.columns;
    const entries = others.filter((column) => column.cells[row] !== null).flatMap((column) => {
      const [lower, upper] = (column.limits ?? []).map((side) => shown(side[row]));
      const limits = lower || upper ? ` (${lower || "?"} to ${upper || "?"})` : "";
      const value = shown(column.cells[row]) + limits;
      return [element("dt", { title: column.meaning }, column.title), element("dd", {}, value)];
    });
    this.find("h3").textContent = `${first.title}: ${shown(first.cells[row])}`;
    this.find("dl").replaceChildren(...entries);
    await draw(this.find(".figure"), this.section, row, arrays, this.find(".log").checked);
    this.find(".figure").dataset.row = row;
  }
}

const sections = JSON.parse(document.getElementById("data").textContent);
sections.forEach((section, number) => {
  const browser = new Browser(section, number);
  document.querySelector("main").append(browser.node);
  if (sections.length > 1) {
    const link = element("a", { href: `#${browser.node.id}` }, section.title);
    document.querySelector("nav").append(link);
  }
  browser.arrange();
});
