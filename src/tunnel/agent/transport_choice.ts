import type { Config } from "../../config/schema.ts";
import type { LinkState, TransportName } from "../../peers/links.ts";

/** The value of `tunnel.transport`. */
export type TransportSetting = Config["tunnel"]["transport"];

/** Which transport to try first for each hub: the one that last got through, and otherwise gRPC. */
export class TransportChoice {
  readonly #preferred = new Map<string, TransportName>();

  /** `lastLink` is the stored state of the link, by which the choice outlives a restart. */
  constructor(private readonly setting: () => TransportSetting, lastLink: LinkState | undefined) {
    if (lastLink?.address && lastLink.transport) this.#preferred.set(lastLink.address, lastLink.transport);
  }

  /** The transport to try, and the one to fall back on if the setting allows that. */
  order(url: URL): readonly [TransportName, TransportName?] {
    const setting = this.setting();
    if (setting !== "auto") return [setting];
    return this.#preferred.get(url.origin) === "websocket" ? ["websocket", "grpc"] : ["grpc", "websocket"];
  }

  allows(transport: TransportName): boolean {
    return this.setting() === "auto" || this.setting() === transport;
  }

  /** Notes that a transport has got through to this hub. */
  prefer(url: URL, transport: TransportName): void {
    this.#preferred.set(url.origin, transport);
  }
}
