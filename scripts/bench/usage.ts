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
  const fields = read("status") + read("io");
  const field = (name: string): number => Number(new RegExp(`^${name}:\\s+(\\d+)`, "m").exec(fields)![1]);
  return {
    cpuMs: statOf(child.pid).cpuMs,
    residentMb: field("VmRSS") * 1024 / 1e6,
    peakMb: field("VmHWM") * 1024 / 1e6,
    writtenBytes: field("write_bytes"),
  };
}

/** The CPU time of a process and of its children, running or ended. */
export function familyCpuMs(pid: number): number {
  const own = statOf(pid);
  let sum = own.cpuMs + own.endedChildrenCpuMs;
  for (const { name } of Deno.readDirSync("/proc")) {
    try {
      const other = statOf(Number(name));
      if (other.parent === pid) sum += other.cpuMs;
    } catch {
      // It is no process, or it has just ended.
    }
  }
  return sum;
}

function statOf(pid: number): { parent: number; cpuMs: number; endedChildrenCpuMs: number } {
  const stat = Deno.readTextFileSync(`/proc/${pid}/stat`);
  const fields = stat.slice(stat.lastIndexOf(")") + 2).split(" ").map(Number);
  const userAndSystemMs = (at: number): number => (fields[at]! + fields[at + 1]!) * TICK_MS;
  return { parent: fields[1]!, cpuMs: userAndSystemMs(11), endedChildrenCpuMs: userAndSystemMs(13) };
}
