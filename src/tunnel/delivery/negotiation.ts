import { messageOf } from "../../base/errors.ts";
import type { Cancel } from "../../base/time/clock.ts";
import { LANES } from "../wire/envelopes.ts";
import type { FrameWriter, PeerFeatures } from "./frame_writer.ts";
import type { GapReports } from "./gap_reports.ts";
import type { LinkOptions } from "./link_options.ts";

const PATIENCE_MS = 2000;
/** Later than the link would be declared dead, so that silence is never taken for a peer without features. */
const FEATURELESS_AFTER_BEATS = 6;

/** Finds out what the peer of one stream understands, and holds messages back until the gap report has left. */
export class Negotiation {
  #cancelTimer: Cancel | undefined;

  /** `changed` is called when more may be sent. */
  constructor(
    private readonly options: Pick<LinkOptions, "clock" | "heartbeatMs" | "inbox" | "log">,
    private readonly frames: FrameWriter,
    private readonly gaps: GapReports,
    private readonly changed: () => void,
  ) {}

  start(): void {
    // If the stream died between an ACK and the report, a gap would stay hidden.
    if (this.gaps.isExpected) this.frames.holds.add("gap report");
    this.#after(PATIENCE_MS, () => {
      this.frames.patient = false;
      this.frames.holds.delete("gap report");
      this.#awaitFeatures(FEATURELESS_AFTER_BEATS);
    });
  }

  stop(): void {
    this.#cancelTimer?.();
  }

  /** Takes up what a heartbeat of the peer says. */
  hear(peer: PeerFeatures): void {
    const { frames } = this;
    const before = frames.peerFeatures?.features;
    frames.peerFeatures = peer;
    if (peer.features.join() === before?.join()) return;
    this.#store(peer.features);
    // At once, before an ACK on this stream can move a lane's last accepted message past a gap.
    if (frames.has(LANES) && !before?.includes(LANES)) void this.#reportGaps();
    else if (!before) frames.holds.delete("gap report");
    this.changed();
  }

  // In steps, because a process that has stalled has not yet read what its peer sent meanwhile.
  #awaitFeatures(beatsLeft: number): void {
    if (this.frames.peerFeatures) return;
    if (beatsLeft > 0) return this.#after(this.options.heartbeatMs, () => this.#awaitFeatures(beatsLeft - 1));
    this.frames.peerFeatures = { features: [], maxMessageBytes: 0 };
    this.#store([]);
  }

  #after(delayMs: number, change: () => void): void {
    this.#cancelTimer = this.options.clock.after(delayMs, () => {
      change();
      this.changed();
    });
  }

  #store(features: readonly string[]): void {
    const { inbox, log } = this.options;
    inbox.features?.note(features)
      .catch((error) => log.warn("could not store what the peer understands", { error: messageOf(error) }));
  }

  async #reportGaps(): Promise<void> {
    await this.gaps.report();
    this.frames.holds.delete("gap report");
    this.changed();
  }
}
