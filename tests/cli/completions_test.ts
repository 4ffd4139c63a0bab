import assert from "node:assert/strict";
import type { Command, Group } from "../../src/cli/command.ts";
import { join } from "node:path";
import { loadAll } from "../../src/cli/cli.ts";
import { Lab } from "../support/lab.ts";
import { TestProcess } from "../support/process.ts";

// compopt works only while readline completes, so here it just shows that files were asked for.
const DRIVER = `source "$1"; shift
compopt() { COMPREPLY+=(FILES); }
read -r _ _ function _ < <(complete -p stowline)
for line; do
  read -ra COMP_WORDS <<<"stowline $line"
  [[ $line != *" " ]] || COMP_WORDS+=("")
  COMP_CWORD=$((\${#COMP_WORDS[@]} - 1))
  "$function"
  echo "\${COMPREPLY[*]}"
done`;

Deno.test("completions: bash offers every command, subcommand and option, and files where they belong", async () => {
  await using lab = new Lab();
  const script = join(lab.dir, "stowline.bash");
  Deno.writeTextFileSync(script, (await lab.run(["completions", "bash"])).stdout);

  const table = await loadAll();
  const expected: Record<string, string> = {
    " ": Object.keys(table).join(" "),
    "pee": "peer",
    "-c status outbox ret": "retry",
    "--config = status outbox ret": "retry",
    "--json peer add --ag": "--agent",
    "status -c ": "FILES",
    "status --config =": "FILES",
    "send --type t ": "FILES",
    "send --type ": "",
    "status ": "",
    "$(exit) *": "",
  };
  const expect = (path: string, entry: Command | Group) => {
    if ("run" in entry) {
      const options = Object.keys({ ...entry.options, config: 0, json: 0, help: 0 });
      expected[`${path} --`] = options.map((it) => `--${it}`).join(" ");
      return;
    }
    expected[`${path} `] = Object.keys(entry.commands).join(" ");
    for (const [word, child] of Object.entries(entry.commands)) expect(`${path} ${word}`, child);
  };
  for (const [name, entry] of Object.entries(table)) expect(name, entry);
  const lines = Object.keys(expected);
  const { stdout, stderr } = await new TestProcess(["bash", "-c", DRIVER, "bash", script, ...lines]).exited;
  assert.equal(stderr, "");
  assert.deepEqual(Object.fromEntries(lines.map((line, index) => [line, stdout.split("\n")[index]])), expected);
});

Deno.test("completions: the scripts for zsh and fish name every command", async () => {
  await using lab = new Lab();
  for (const shell of ["zsh", "fish"]) {
    const { script } = JSON.parse((await lab.run(["completions", shell, "--json"])).stdout);
    for (const name of Object.keys(await loadAll())) assert(script.includes(`'stowline ${name}'`), `${shell}: ${name}`);
  }
});
