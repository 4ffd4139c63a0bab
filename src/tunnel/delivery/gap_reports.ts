import { messageOf } from "../../base/errors.ts";
import type { Log } from "../../base/log.ts";
import type { GapExchange } from "../../base/message/gap_report.ts";
import type { CommonFrame } from "../wire/envelopes.ts";
import { fromLaneReport, toLaneReport } from "../wire/lanes.ts";
import type { LaneReport } from "../wire/tunnel_pb.ts";

/** Exchanges gap reports on one stream. A failure is logged, and holds up no message. */
export class GapReports {
  constructor(
    private readonly exchange: GapExchange | undefined,
    private readonly send: (frame: CommonFrame) => void,
    private readonly log: Log,
  ) {}

  /** Whether the peer has taken part before, and so is likely to on this stream. */
  get isExpected(): boolean {
    try {
      return this.exchange?.knowsPeer() ?? false;
    } catch {
      return false; // The report meets the same failure, and logs it.
    }
  }

  /** Tells the peer what it has accepted, and what this node lacks. */
  async report(): Promise<void> {
    try {
      const report = await this.exchange?.report();
      if (report) this.send({ control: { case: "lanes", value: toLaneReport(report) } });
    } catch (error) {
      this.log.warn("could not tell the peer what it has accepted", { error: messageOf(error) });
    }
  }

  /** Takes the peer's report, and answers if it shows a new gap. */
  async compare(report: LaneReport): Promise<void> {
    try {
      if (!await this.exchange?.compare(fromLaneReport(report), true)) return;
      this.log.error("this node lacks messages that it had acknowledged; see `stowline gap list`");
      await this.report();
    } catch (error) {
      this.log.warn("could not look for gaps", { error: messageOf(error) });
    }
  }
}
