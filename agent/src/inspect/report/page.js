// @ts-check
"use strict";

/**
 * @typedef {{program: string, pid: number, op: string, target: string, reason: string, count: number, fix: string, harmless: boolean, would_deny: boolean}} Denial
 * @typedef {{limit: ?number, used: ?number}} Budget
 * @typedef {{run_id: string, name?: string, user?: string, started?: string, state?: string, status?: number, ended_by?: string, command: string[], budgets: Object<string, Budget>}} Status
 * @typedef {{seq: number, time: string, actor: string, op: string, action: string, target: string, reason: ?string, wouldDeny: boolean, count: number, details: Object<string, string | number>}} Row
 * @typedef {{children: Map<string, Branch>, totals: Object<string, number>}} Branch
 * @typedef {Node | string | number} Content
 */

/** Rows of the timeline, and of any other list, that are built at one time. */
const PAGE = 100;
const BARS = 120;

/** @param {string} id @returns {any} */
const part = (id) => document.getElementById(id);

/** Shows what would reorder or hide text as an escape. @param {string} text @returns {string} */
const visible = (text) => text.replace(/[\p{Cc}\p{Cf}\u2028\u2029]/gu, (mark) => `\\u{${mark.codePointAt(0)?.toString(16)}}`);

/** @param {number} value @returns {string} */
const number = (value) => value.toLocaleString("en-US", { maximumFractionDigits: 6 });

/** The one way in which text gets into the page. @param {string} tag @param {string} style @param {...Content} contents @returns {any} */
function make(tag, style, ...contents) {
  const element = document.createElement(tag);
  if (style) element.className = style;
  for (const content of contents) {
    element.append(content instanceof Node ? content : typeof content === "number" ? number(content) : visible(content));
  }
  return element;
}

/** Adds a page of items, and a button for the next. @template T @param {Element} parent @param {T[]} items @param {(item: T) => Node} build */
function paged(parent, items, build) {
  parent.append(...items.slice(0, PAGE).map(build));
  if (items.length <= PAGE) return;
  const more = parent.appendChild(make("button", "", `${number(items.length - PAGE)} more`));
  more.onclick = () => {
    more.remove();
    paged(parent, items.slice(PAGE), build);
  };
}

/** @param {string} id @param {string[]} heads @param {Content[][]} lines */
function table(id, heads, lines) {
  const body = make("table", "", make("tr", "", ...heads.map((head) => make("th", "", head))));
  /** @param {Content} cell @returns {Node} */
  const cellOf = (cell) => make("td", (cell instanceof Node ? cell.textContent ?? "" : String(cell)).length < 28 ? "short" : "", cell);
  paged(body, lines, (line) => make("tr", "", ...line.map(cellOf)));
  part(id).replaceChildren(lines.length ? body : make("span", "quiet", "None"));
}

/** @type {{status: Status, denials: Denial[], chain: [boolean, string]}} */
const { status: run, denials, chain } = JSON.parse(part("facts").textContent);

/** @type {Row[]} */
const rows = JSON.parse(part("rows").textContent).map((/** @type {any[]} */ [seq, time, pid, program, op, action, target, reason, count, { would_deny: wouldDeny, ...details } = { would_deny: false }]) => (
  { seq, time, actor: `${program ?? ""}[${pid ?? 0}]`, op, action: action ?? "", target: target ?? "", reason, wouldDeny, count: count ?? 1, details }
));
// Kernel records reach the log a moment after the broker's own.
rows.sort((one, other) => (one.time < other.time ? -1 : Number(one.time > other.time)));

function showHeader() {
  document.title = visible(`Beadle: run ${run.name ?? run.run_id.slice(0, 8)}`);
  part("title").replaceChildren(make("span", "", `Run ${run.name ?? ""} `, make("span", "quiet", run.run_id)));
  part("command").append(visible(run.command.join(" ")));
  const ending = [run.state, run.status != null && `exit status ${run.status}`, run.ended_by && `by ${run.ended_by}`];
  const facts = [run.user && `as ${run.user}`, run.started && `started ${run.started.slice(0, 19)}Z`, ...ending, `${number(rows.length)} records`];
  part("summary").append(make("span", "quiet", facts.filter(Boolean).join(" · ")));
  part("chain").append(make("strong", chain[0] ? "good" : "bad", "Audit chain: "), visible(chain[1]));
}

function showDenials() {
  const ordered = denials.filter((one) => !one.harmless).concat(denials.filter((one) => one.harmless));
  table("denials", ["Process", "Operation", "Target", "Reason", "Times", "Fix"], ordered.map((one) => [
    `${one.program}[${one.pid}]`, one.op, one.target, make("span", one.harmless ? "quiet" : "bad", one.would_deny ? "would deny" : one.reason), one.count,
    one.harmless ? make("span", "quiet", "a probe that programs do without") : one.fix,
  ]));
}

function showBudgets() {
  const shown = Object.entries(run.budgets).filter(([, { limit, used }]) => limit != null || used);
  table("budgets", ["Budget", "", "Used", "Limit"], shown.map(([name, { limit, used }]) => {
    const bar = limit == null || used == null ? "" : Object.assign(make("meter", ""), { max: limit, value: used, high: limit * 0.9, optimum: 0 });
    return [name, bar, used ?? "–", limit ?? "none"];
  }));
}

/** Sums rows by target. @param {string} id @param {string[]} heads @param {RegExp} ops @param {RegExp} counted @param {string[]} amounts */
function showTotals(id, heads, ops, counted, amounts) {
  /** @type {Map<string, number[]>} */
  const totals = new Map();
  for (const row of rows.filter((one) => ops.test(one.op))) {
    const sums = totals.get(row.target) ?? [0, 0, ...amounts.map(() => 0)];
    if (row.reason) sums[1] += row.count;
    else if (counted.test(row.op)) sums[0] += row.count;
    amounts.forEach((field, at) => (sums[2 + at] += Number(row.details[field] ?? 0)));
    totals.set(row.target, sums);
  }
  table(id, heads, [...totals].map(([target, [allowed, denied, ...rest]]) => [target, allowed, make("span", denied ? "bad" : "", denied), ...rest]));
}

/** @param {string} name @param {Branch} branch @returns {Node} */
function buildBranch(name, branch) {
  // A directory with one entry is shown as part of that entry's name.
  for (let only; branch.children.size === 1 && ([only] = branch.children) && String(Object.values(only[1].totals)) === String(Object.values(branch.totals)); ) {
    [name, branch] = [`${name}/${only[0]}`, only[1]];
  }
  const totals = Object.entries(branch.totals).filter(([, count]) => count);
  const notes = totals.map(([kind, count]) => make("small", kind === "denied" ? "bad" : "quiet", `${number(count)} ${kind}`));
  if (!branch.children.size) return make("div", "", name, ...notes);
  const folder = make("details", "", make("summary", "", `${name}/`, ...notes));
  const fill = () => {
    folder.ontoggle = null;
    paged(folder, [...branch.children].sort(([one], [other]) => (one < other ? -1 : 1)), ([inner, child]) => buildBranch(inner, child));
  };
  folder.ontoggle = fill;
  if (branch.children.size <= 20 && (branch.totals.denied || branch.totals.changed) && opened++ < 8) {
    folder.open = true;
    fill();
  }
  return folder;
}

/** Folders that start open, since something in them was changed or denied. */
let opened = 0;

function showFiles() {
  /** @returns {Branch} */
  const sprout = () => ({ children: new Map(), totals: { read: 0, executed: 0, changed: 0, denied: 0 } });
  /** @type {Object<string, string>} */
  const kinds = { "fs.read": "read", "fs.exec": "executed", "fs.write": "changed" };
  const root = sprout();
  for (const row of rows.filter((one) => one.op in kinds)) {
    let branch = root;
    for (const name of row.target.split("/").filter(Boolean)) {
      const child = branch.children.get(name) ?? sprout();
      branch.children.set(name, child);
      child.totals[row.reason ? "denied" : kinds[row.op]] += row.count;
      branch = child;
    }
  }
  paged(part("files"), [...root.children].sort(([one], [other]) => (one < other ? -1 : 1)), ([name, branch]) => buildBranch(`/${name}`, branch));
  opened = Infinity;
}

function showTimeline() {
  let [matching, from] = [rows, 0];
  /** @param {number} first */
  const turnTo = (first) => {
    from = Math.max(0, Math.min(first, matching.length - 1));
    const page = matching.slice(from, from + PAGE);
    part("position").textContent = `${number(from + Math.min(page.length, 1))}–${number(from + page.length)} of ${number(matching.length)}`;
    [part("earlier").disabled, part("later").disabled] = [from === 0, from + PAGE >= matching.length];
    table("timeline", ["Time (UTC)", "Entry", "Process", "Operation", "Target", "Verdict", "Notes"], page.map((row) => [
      row.time.slice(11, 23), row.seq, row.actor, `${row.op} ${row.action}`, row.target,
      make("span", row.reason || row.wouldDeny ? "bad" : "good", row.reason ?? (row.wouldDeny ? "would deny" : "allow")),
      Object.entries(row.count > 1 ? { times: row.count, ...row.details } : row.details).map((pair) => pair.join(" ")).join(", "),
    ]));
  };
  const filter = () => {
    const [words, onlyDenied] = [part("search").value.toLowerCase(), part("denied").checked];
    matching = rows.filter((row) => (row.reason || row.wouldDeny || !onlyDenied) && `${row.actor} ${row.op} ${row.action} ${row.target}`.toLowerCase().includes(words));
    turnTo(0);
  };
  part("search").oninput = part("denied").onchange = filter;
  part("earlier").onclick = () => turnTo(from - PAGE);
  part("later").onclick = () => turnTo(from + PAGE);
  turnTo(0);
  if (!rows.length) return;

  const [start, end] = [rows[0].time, rows[rows.length - 1].time];
  const span = Date.parse(end) - Date.parse(start) + 1;
  const bars = Array.from({ length: BARS }, () => ({ count: 0, denied: 0, time: "" }));
  for (const row of rows) {
    const bar = bars[Math.floor(((Date.parse(row.time) - Date.parse(start)) * BARS) / span)];
    [bar.count, bar.denied, bar.time] = [bar.count + 1, bar.denied + Number(Boolean(row.reason)), bar.time || row.time];
  }
  const tallest = Math.max(...bars.map((bar) => bar.count));
  for (const { count, denied, time } of bars) {
    const bar = part("bars").appendChild(make("div", denied ? "bad" : ""));
    bar.style.height = `${count && 8 + 92 * Math.sqrt(count / tallest)}%`;
    bar.title = `${number(count)} records, ${number(denied)} denied`;
    bar.onclick = () => turnTo(matching.findIndex((row) => row.time >= time));
  }
  part("axis").append(make("span", "", start.slice(11, 23)), make("span", "", end.slice(11, 23)));
}

showHeader();
showDenials();
showBudgets();
showTotals("hosts", ["Host", "Allowed", "Denied", "Bytes out", "Bytes in"], /^net\.(dns|connect|listen|unix|close)$/, /dns|connect|listen|unix/, ["bytes_out", "bytes_in"]);
showTotals("requests", ["Request", "Allowed", "Denied"], /^net\.http$/, /http/, []);
showTotals("calls", ["Tool or model", "Allowed", "Denied", "Tokens in", "Tokens out", "Cost (USD)"], /^(tool\.call|infer|infer\.result)$/, /^(tool\.call|infer)$/, ["tokens_in", "tokens_out", "cost_usd"]);
showFiles();
showTimeline();
