// Prometheus's text format, version 0.0.4.

/** The content type of a scrape. */
export const PROMETHEUS_TYPE = "text/plain; version=0.0.4; charset=utf-8";

/** What tells the series of one metric apart. */
export type Labels = Readonly<Record<string, string>>;
/** One series and its value. A value that is not known leaves the series out. */
export type MetricSample = readonly [labels: Labels, value: number | boolean | null | undefined];

/** The text of a metric that can rise and fall. Empty if it has no sample. */
export function gauge(name: string, help: string, samples: readonly MetricSample[]): string {
  return family(name, "gauge", help, lines(name, samples));
}

/** The text of a metric that only rises. Empty if it has no sample. */
export function counter(name: string, help: string, samples: readonly MetricSample[]): string {
  return family(name, "counter", help, lines(name, samples));
}

/** Counts how many values were at or below each of its bounds. */
export class Histogram {
  readonly #buckets: { readonly bound: number; count: number }[];
  #sum = 0;
  #count = 0;

  constructor(bounds: readonly number[]) {
    this.#buckets = bounds.map((bound) => ({ bound, count: 0 }));
  }

  observe(value: number): void {
    for (const bucket of this.#buckets) if (value <= bucket.bound) bucket.count++;
    this.#sum += value;
    this.#count++;
  }

  /** The text of its buckets, its sum and its count. */
  format(name: string, help: string): string {
    const buckets = this.#buckets.map(({ bound, count }): MetricSample => [{ le: String(bound) }, count]);
    const body = lines(`${name}_bucket`, [...buckets, [{ le: "+Inf" }, this.#count]]) +
      lines(`${name}_sum`, [[{}, this.#sum]]) + lines(`${name}_count`, [[{}, this.#count]]);
    return family(name, "histogram", help, body);
  }
}

function family(name: string, type: string, help: string, body: string): string {
  return body && `# HELP ${name} ${help}\n# TYPE ${name} ${type}\n${body}`;
}

function lines(name: string, samples: readonly MetricSample[]): string {
  return samples.map(([labels, value]) => {
    if (value === null || value === undefined) return "";
    const pairs = Object.entries(labels).map(([label, text]) => `${label}="${escapeLabel(text)}"`).join(",");
    return `${name}${pairs && `{${pairs}}`} ${Number(value)}\n`;
  }).join("");
}

// An agent chooses its own version string, and one stray quote would fail the whole scrape.
function escapeLabel(text: string): string {
  return text.replace(/[\\"\n]/g, (character) => character === "\n" ? "\\n" : `\\${character}`);
}
