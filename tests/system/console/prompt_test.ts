import assert from "node:assert/strict";
import { join } from "node:path";
import { ConsoleClient } from "../../support/console_client.ts";
import { Lab, type TestNode } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";

/** Runs a command on a real terminal, made by `script`, and types each answer once its prompt shows. */
async function onTerminal(node: TestNode, line: string, answers: Record<string, string>) {
  await using child = new Deno.Command("script", {
    args: ["--quiet", "--return", "--echo", "always", "--command", `${node.lab.executable} ${line}`, "/dev/null"],
    cwd: node.dir,
    env: { STOWLINE_RUNTIME_DIR: join(node.lab.dir, "runtime") },
    stdin: "piped",
    stdout: "piped",
  }).spawn();
  let screen = "";
  const shown = child.stdout.pipeThrough(new TextDecoderStream())
    .pipeTo(new WritableStream({ write: (text) => void (screen += text) }));
  const keyboard = child.stdin.getWriter();
  for (const [prompt, keys] of Object.entries(answers)) {
    await until(`it asks "${prompt}"`, () => screen.includes(prompt), 60_000);
    await keyboard.write(new TextEncoder().encode(keys));
  }
  const [{ code }] = await Promise.all([child.status, shown]);
  await keyboard.close();
  return { code, screen };
}

Deno.test("the password prompt shows nothing, asks twice, and can be corrected or cancelled", async () => {
  await using lab = new Lab();
  const hub = await (await lab.hub()).start();
  const added = await onTerminal(hub, "user add ops --role admin", {
    "Password:": "oops\x15grüne Wiesä\x7fe\r",
    "Once more:": "grüne Wiese\r",
  });
  assert.equal(added.code, 0, added.screen);
  assert.doesNotMatch(added.screen, /oops|Wies/);

  const differing = await onTerminal(hub, "user passwd ops", {
    "Password:": "one password\r",
    "Once more:": "another\r",
  });
  assert.match(differing.screen, /The two passwords differ/);
  const cancelled = await onTerminal(hub, "user passwd ops", { "Password:": "half a pass\x03" });
  assert.deepEqual([differing.code, cancelled.code], [1, 1]);
  assert.equal((await new ConsoleClient(hub.api.url).logIn("ops", "grüne Wiese")).status, 303);
});
