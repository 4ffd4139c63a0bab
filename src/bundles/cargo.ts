import { CONFIGS, RELEASES } from "../base/message/own_channels.ts";

/** What a bundle can bring a site beside messages. The person who carries it needs to know that it is not empty. */
export type FleetCargo = "config" | "release";

const BY_CHANNEL = new Map<string, FleetCargo>([[CONFIGS, "config"], [RELEASES, "release"]]);

/** Adds what a message on this channel is to the list, if it is cargo and not listed yet. */
export function noteCargo(cargo: FleetCargo[], channel: string): void {
  const kind = BY_CHANNEL.get(channel);
  if (kind && !cargo.includes(kind)) cargo.push(kind);
}

/** Such as "a config and a release". */
export function cargoText(cargo: readonly FleetCargo[]): string {
  return cargo.map((kind) => `a ${kind}`).join(" and ");
}
