// The rows of the sources and the sinks.
import { rateOf } from "./ratios.ts";
import { RATES, type Row } from "./row.ts";
import { rateAtLeast, reported } from "./targets.ts";

const PROTOCOLS = [["mllp", "MLLP"], ["mqtt", "MQTT"], ["folder", "files"]] as const;
const RATE = { per_s: RATES.per_s };

export const INTEGRATION_ROWS: Record<string, Row> = {
  webhook: {
    title: "Into a webhook",
    lines: {
      webhook: "one lane",
      webhook_batch: "one lane, `batch = 200`",
      webhook_slow: "one lane, a receiver that takes 20 ms",
      webhook_lanes: "16 lanes, `concurrency = 16`, the same receiver",
    },
    columns: RATE,
    targets: (read) => [
      reported("one lane", " a second", read("webhook", "per_s")),
      rateAtLeast(10, "single requests, with batches", rateOf(read, "webhook_batch"), rateOf(read, "webhook")),
      rateAtLeast(14, "one slow lane, with 16", rateOf(read, "webhook_lanes"), rateOf(read, "webhook_slow")),
    ],
  },
  sources: {
    title: "Sources, each beside the same traffic by HTTP",
    lines: {
      mllp_source: "HL7 by MLLP, 8 connections",
      mllp_http: "that HL7 by HTTP",
      mqtt_source: "readings by MQTT, 64 outstanding",
      mqtt_http: "readings by HTTP, 64 outstanding",
      folder_source: "readings as files in a folder",
      folder_http: "readings by HTTP, 8 outstanding",
    },
    columns: RATES,
    targets: (read) =>
      PROTOCOLS.map(([kind, name]) =>
        rateAtLeast(0.8, `HTTP, with ${name}`, rateOf(read, `${kind}_source`), rateOf(read, `${kind}_http`))
      ),
  },
  sinks: {
    title: "One lane into each other sink",
    lines: { mllp_sink: "HL7 by MLLP", mqtt_sink: "readings by MQTT", folder_sink: "readings as files in a folder" },
    columns: RATE,
    targets: (read) => PROTOCOLS.map(([kind, name]) => reported(name, " a second", read(`${kind}_sink`, "per_s"))),
  },
};
