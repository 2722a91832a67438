// The charts over time, the day's plan, and ADMM's convergence.
"use strict";

const COLOURS = { buyer: "#0072b2", seller: "#e69f00", good: "#009e73", ink: "#1c2530", grey: "#a9b2bc" };

function plot(id, traces, layout) {
  const axis = { fixedrange: true, gridcolor: "#eef1f4", zerolinecolor: "#c5ccd4", automargin: true };
  const whole = {
    font: { family: "system-ui, sans-serif", size: 12, color: "#5c6875" },
    margin: { l: 10, r: 10, t: 30, b: 10 },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    showlegend: true,
    hovermode: "x unified",
    ...layout,
    xaxis: { ...axis, ...layout.xaxis },
    yaxis: { ...axis, ...layout.yaxis },
  };
  return Plotly.react(id, traces, whole, { displayModeBar: false, responsive: true });
}

function drawSeries({ site, slots }, chosenSlot) {
  // Slots are placed by their UTC start and labelled in the site's time, so a repeated hour keeps its own bar.
  const x = slots.map((row) => row.slot);
  const isLong = x.length && x.at(-1) - x[0] > 86400;
  const step = Math.ceil(x.length / 4);
  const ticks = x.filter((_, index) => index % step === 0);
  const label = (slot) => localTime(site, slot, isLong ? { day: "numeric", month: "short" } : {}).replace(", ", "<br>");
  const names = Object.fromEntries(x.map((slot) => [slot, longTime(site, slot)]));
  const half = site.slot_s / 2;

  const layout = (unit, more) => ({
    xaxis: {
      tickvals: ticks, ticktext: ticks.map(label), tickangle: 0, showgrid: false, zeroline: false,
      range: [x[0] - half, x.at(-1) + half], unifiedhovertitle: { text: " " },
    },
    yaxis: { title: { text: plain(unit) }, rangemode: "tozero", hoverformat: ",.2f" },
    shapes: [{
      type: "rect", yref: "paper", y0: 0, y1: 1, x0: chosenSlot - half, x1: chosenSlot + half,
      fillcolor: "#fff1c2", line: { width: 0 }, layer: "below",
    }],
    ...more,
  });
  const bars = (name, value, colour) => ({ type: "bar", name, x, y: slots.map(value), marker: { color: colour } });
  const line = (name, value, colour, dash) =>
    ({ mode: x.length > 1 ? "lines" : "markers", name, x, y: slots.map(value), line: { color: colour, dash, shape: "hvh", width: 1.5 } });
  const dated = ([first, ...rest]) => [
    { ...first, text: x.map((slot) => names[slot]), textposition: "none", hovertemplate: "%{y} · %{text}" }, ...rest,
  ];

  plot("energy", dated([
    bars("Contracted", (row) => row.contracted_kwh, "#cfd6dd"),
    bars("Metered", (row) => row.traded_kwh, COLOURS.good),
    ...(slots.some((row) => row.shared_kwh) ? [line("With sharing", (row) => row.traded_kwh + row.shared_kwh, COLOURS.ink)] : []),
  ]), layout("kWh", { barmode: "overlay" }));

  plot("money", dated([
    bars("Sellers", (row) => row.seller_gain, COLOURS.seller),
    bars("Buyers", (row) => row.buyer_gain, COLOURS.buyer),
    line("PCC's cost", (row) => row.seller_gain + row.buyer_gain, COLOURS.ink),
  ]), layout(site.currency, { barmode: "stack" }));

  const hasBaseline = slots.some((row) => row.baseline_loss_wh !== null);
  setText("losses-note", hasBaseline ? "on the simulated grid" : "estimated from the readings");
  plot("losses", dated([
    bars("With the market", (row) => row.loss_wh, COLOURS.good),
    ...(hasBaseline ? [line("With no market", (row) => row.baseline_loss_wh, COLOURS.ink)] : []),
  ]), layout("Wh"));
}

// The times at which the site's clock shows 00:00, 06:00, 12:00 or 18:00. Every zone is whole quarter-hours from UTC.
function everySixHours(site, start, end) {
  const quarter = 900;
  const times = [];
  for (let time = Math.ceil(start / quarter) * quarter; time <= end; time += quarter) {
    if (/^(00|06|12|18):00/.test(localTime(site, time))) times.push(time);
  }
  return times;
}

function drawDay({ site, slots }, day) {
  byId("day-card").hidden = byId("price-card").hidden = !day;
  if (!day) return;
  const { edges } = day;
  setText("day-note", `as planned for ${localTime(site, edges[0])}, in ${day.rounds} rounds`);

  const ticks = everySixHours(site, edges[0], edges.at(-1));
  const xaxis = {
    tickvals: ticks, ticktext: ticks.map((edge) => localTime(site, edge)), range: [edges[0], edges.at(-1)],
    showgrid: false, zeroline: false, unifiedhovertitle: { text: " " },
  };
  const stairs = (name, values, colour) =>
    ({ mode: "lines", name, x: edges, y: [...values, values.at(-1)], line: { color: colour, shape: "hv", width: 2 } });
  const rating = (sign) => ({
    mode: "lines", name: "Transformer", showlegend: sign > 0, hoverinfo: "skip",
    x: [edges[0], edges.at(-1)], y: [sign * day.rating_kva, sign * day.rating_kva],
    line: { color: COLOURS.seller, dash: "dash", width: 1.5 },
  });
  const since = slots.filter((row) => edges[0] <= row.slot && row.slot < edges.at(-1));
  const outcome = {
    type: "bar", name: "Outcome", x: since.map((row) => row.slot + site.slot_s / 2), y: since.map((row) => row.export_kw),
    width: 0.9 * site.slot_s, marker: { color: "#cfd6dd" },
  };

  plot("day", [outcome, stairs("Plan", day.export_kw, COLOURS.buyer), ...(day.rating_kva ? [rating(1), rating(-1)] : [])], {
    xaxis, yaxis: { title: { text: "kW out of the street" }, hoverformat: ",.1f" },
  });
  plot("price", [stairs("What a seller gets", day.price, COLOURS.good)], {
    xaxis, yaxis: { title: { text: plain(`${site.currency} a kWh`) }, rangemode: "tozero", hoverformat: ".3f" },
  });
}

function drawConvergence(residuals, note) {
  setText("rounds", note);
  const x = residuals.map((_, index) => index + 1);
  const curve = (name, side, colour) =>
    ({ mode: "lines", name, x, y: residuals.map((pair) => Math.max(pair[side], 0.001)), line: { color: colour } });
  const isShown = residuals.length > 0;
  plot("convergence", [curve("Primal residual", 0, COLOURS.buyer), curve("Dual residual", 1, COLOURS.seller)], {
    xaxis: { title: { text: "Round" }, visible: isShown, tickformat: "d", dtick: x.length < 8 ? 1 : undefined },
    yaxis: { title: { text: "Wh" }, visible: isShown, type: "log", dtick: 1, hoverformat: ".3~r" },
    annotations: isShown ? [] : [{ text: "No rounds to show", showarrow: false, xref: "paper", yref: "paper" }],
  });
}
