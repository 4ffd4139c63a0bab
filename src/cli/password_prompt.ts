import { utf8 } from "../base/bytes/bytes.ts";
import { StowlineError } from "../base/errors.ts";
import { writeAll } from "../base/files/io.ts";

const CTRL_C = "\x03";
const CTRL_D = "\x04";
const CTRL_U = "\x15";
const ERASE = ["\x7f", "\b"];

/** Asks twice on the terminal, which shows nothing of what is typed. `check` throws if the first will not do. */
export function promptNewPassword(check: (password: string) => string): string {
  Deno.stdin.setRaw(true);
  try {
    const password = check(readHidden("Password: "));
    if (readHidden("Once more: ") === password) return password;
    throw new StowlineError("invalid_request", "The two passwords differ, and nothing was changed. Try again.");
  } finally {
    Deno.stdin.setRaw(false);
  }
}

function readHidden(prompt: string): string {
  writeAll(Deno.stderr, utf8(prompt));
  const decoder = new TextDecoder();
  const byte = new Uint8Array(1);
  const typed: string[] = [];
  try {
    while (Deno.stdin.readSync(byte) !== null) {
      const key = decoder.decode(byte, { stream: true });
      if (key === "\r" || key === "\n") return typed.join("");
      if (key === CTRL_C || key === CTRL_D) break;
      if (key === CTRL_U) typed.length = 0;
      else if (ERASE.includes(key)) typed.pop();
      else typed.push(...key);
    }
    throw new StowlineError("invalid_request", "Cancelled. Nothing was changed.");
  } finally {
    writeAll(Deno.stderr, utf8("\r\n"));
  }
}
