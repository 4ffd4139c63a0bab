import type { Child } from "../harness/child.ts";

// The unit of /proc/PID/stat is fixed by Linux's ABI.
const TICK_MS = 10;

/** What a process has used since it started, over all its threads. */
export interface Usage {
  readonly cpuMs: number;
  readonly residentMb: number;
  readonly peakMb: number;
  /** Sent to the disk, or due to be. */
  readonly writtenBytes: number;
}

export function usageOf(child: Child): Usage {
  if (child.ending !== undefined) throw child.failure();
  const read = (name: string): string => Deno.readTextFileSync(`/proc/${child.pid}/${name}`);
  const [stat, fields] = [read("stat"), read("status") + read("io")];
  const field = (name: string): number => Number(new RegExp(`^${name}:\\s+(\\d+)`, "m").exec(fields)![1]);
  const [userTicks, systemTicks] = stat.slice(stat.lastIndexOf(")") + 2).split(" ").slice(11, 13).map(Number);
  return {
    cpuMs: (userTicks! + systemTicks!) * TICK_MS,
    residentMb: field("VmRSS") * 1024 / 1e6,
    peakMb: field("VmHWM") * 1024 / 1e6,
    writtenBytes: field("write_bytes"),
  };
}
