// Numbers, times and elements. Users' text only ever enters the page as text.
"use strict";

const byId = (id) => document.getElementById(id);
const sum = (rows, value) => rows.reduce((total, row) => total + (value(row) ?? 0), 0);

function number(value, digits) {
  const options = { minimumFractionDigits: digits, maximumFractionDigits: digits, signDisplay: "negative" };
  return value === null ? "–" : value.toLocaleString("en", options);
}

function localTime(site, seconds, options) {
  const clock = { hour: "2-digit", minute: "2-digit", second: site.slot_s < 60 ? "2-digit" : undefined };
  return new Date(1000 * seconds).toLocaleString("en-GB", { timeZone: site.timezone, ...clock, ...options });
}

const longTime = (site, seconds) =>
  localTime(site, seconds, { day: "numeric", month: "short", year: "numeric", timeZoneName: "short" });

const fullName = (customer) => (customer.name ? `${customer.id} ${customer.name}` : customer.id);

// Plotly reads a little HTML in its labels.
const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

function element(tag, content, attributes = {}) {
  const made = document.createElement(tag);
  made.append(...[content].flat());
  for (const [name, value] of Object.entries(attributes)) if (value) made.setAttribute(name, value);
  return made;
}

function setText(id, text) {
  byId(id).textContent = text;
  byId(id).hidden = !text;
}

function fillTable(id, headers, rows) {
  const line = (tag, cells) => element("tr", cells.map((cell) => element(tag, cell)));
  byId(id).replaceChildren(element("thead", line("th", headers)), element("tbody", rows.map((row) => line("td", row))));
}
