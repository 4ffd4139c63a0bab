// The feature "lanes": what two Stowlines tell each other about the order in their lanes.
import type { MessageInitShape } from "@bufbuild/protobuf";
import type { MessageLabel } from "../../base/message/delivery.ts";
import type { GapReport } from "../../base/message/gap_report.ts";
import { fromUint64 } from "./numbers.ts";
import { type Chain, ChainSchema, type LaneReport, LaneReportSchema } from "./tunnel_pb.ts";

/** A message's place in its lane, for the wire. */
export function toChain({ previous, liveFrom = 0 }: MessageLabel): MessageInitShape<typeof ChainSchema> {
  return { previous: previous === undefined ? undefined : BigInt(previous), liveFrom: BigInt(liveFrom) };
}

/** The reverse of `toChain`. */
export function fromChain(chain: Chain | undefined): Pick<MessageLabel, "previous" | "liveFrom"> {
  return {
    previous: chain?.previous === undefined ? undefined : fromUint64(chain.previous),
    liveFrom: fromUint64(chain?.liveFrom) || undefined,
  };
}

/** A gap report, for the wire. */
export function toLaneReport(
  { storeId, peerStoreId, accepted, gaps }: GapReport,
): MessageInitShape<typeof LaneReportSchema> {
  return {
    storeId,
    peerStoreId,
    accepted: accepted.map(({ channel, id }) => ({ channel, messageId: id })),
    gaps: gaps.map(({ channel, firstSequence, lastSequence }) => ({
      channel,
      firstSequence: BigInt(firstSequence),
      lastSequence: BigInt(lastSequence),
    })),
  };
}

/** The reverse of `toLaneReport`. */
export function fromLaneReport({ storeId, peerStoreId, accepted, gaps }: LaneReport): GapReport {
  return {
    storeId,
    peerStoreId,
    accepted: accepted.map(({ channel, messageId }) => ({ channel, id: messageId })),
    gaps: gaps.map(({ channel, firstSequence, lastSequence }) => ({
      channel,
      firstSequence: fromUint64(firstSequence),
      lastSequence: fromUint64(lastSequence),
    })),
  };
}
