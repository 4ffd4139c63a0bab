import { html } from "hono/html";
import { age, type Html, number } from "./format.ts";
import { type BacklogSample, HISTORY_MS } from "./backlog_samples.ts";
import { card } from "./parts.ts";

const WIDTH = 600;
const HEIGHT = 100;
const YOUNG_SAMPLES = 6;
const SPANS_MS = [60_000, 120_000, 300_000, 600_000];

/** One line of a chart. */
export interface Series {
  readonly key: Exclude<keyof BacklogSample, "atMs">;
  readonly label: string;
}

/** Lines over time, as SVG that stretches. The labels are HTML, so that they keep their size. */
export function chart(title: string, samples: readonly BacklogSample[], series: readonly Series[], unit = ""): Html {
  const latest = samples.at(-1);
  const nowMs = latest?.atMs ?? 0;
  const spanMs = SPANS_MS.find((spanMs) => nowMs - (samples[0]?.atMs ?? 0) <= spanMs) ?? HISTORY_MS;
  const peak = Math.max(0, ...series.flatMap(({ key }) => samples.map((sample) => sample[key])));
  const top = roundUp(peak);
  const x = (atMs: number): string => (WIDTH * (1 - (nowMs - atMs) / spanMs)).toFixed(1);
  const y = (value: number): string => (HEIGHT * (1 - value / top)).toFixed(1);

  const lines = series.map(({ key }, index) => {
    const points = samples.map((sample) => `${x(sample.atMs)},${y(sample[key])}`).join(" ");
    const area = `${x(samples[0]?.atMs ?? nowMs)},${HEIGHT} ${points} ${WIDTH},${HEIGHT}`;
    return html`
      <g class="series-${index}">
        <polygon points="${area}"></polygon>
        <polyline points="${points}"></polyline>
      </g>
    `;
  });
  const legend = series.map(({ key, label }, index) =>
    html`<span class="key series-${index}">${label} <b>${figure(latest?.[key] ?? 0)}${unit}</b></span>`
  );
  const summary = `${title} over the last ${age(spanMs)}, at most ${figure(peak)}${unit}`;
  const body = html`
    <div class="chart">
      <div class="y" aria-hidden="true">${[top, top / 2, 0].map((mark) => html`<span>${number(mark)}</span>`)}</div>
      <svg viewBox="0 0 ${WIDTH} ${HEIGHT}" preserveAspectRatio="none" role="img" aria-label="${summary}">
        <path d="${[0, HEIGHT / 2, HEIGHT].map((at) => `M0 ${at}H${WIDTH}`)}"></path>
        ${lines.toReversed()}
      </svg>
      <div class="x" aria-hidden="true"><span>${age(spanMs)} ago</span><span>now</span></div>
      ${samples.length < YOUNG_SAMPLES && html`<p>Recording has just begun.</p>`}
    </div>
  `;
  return card(title, body, html`<div class="row">${legend}</div>`);
}

/** A round number whose half is a whole one. */
function roundUp(value: number): number {
  const power = 10 ** Math.floor(Math.log10(Math.max(1, value)));
  return [2, 4, 6, 8, 10].map((step) => step * power).find((top) => top >= value)!;
}

function figure(value: number): string {
  return value < 10 ? String(Number(value.toFixed(1))) : number(Math.round(value));
}
