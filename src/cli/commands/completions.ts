import type { Command, CommandSet, Group } from "../command.ts";
import { bashScript, fishScript, zshScript } from "../completions/scripts.ts";
import { type CompletionPoint, completionPointsOf } from "../completions/tree.ts";

/** The `completions` command. The table holds this command too, so it is handed in and not imported. */
export function completionsOf(table: CommandSet): { command: Group } {
  const forShell = (shell: string, write: (places: readonly CompletionPoint[]) => string, file: string): Command => ({
    summary: `Print the completion script for ${shell}`,
    example: `stowline completions ${shell} > ${file}`,
    async run(cli) {
      const commands: Record<string, Command | Group> = {};
      for (const [name, load] of Object.entries(table)) commands[name] = (await load()).command;
      const script = write(completionPointsOf("stowline", { commands }));
      cli.print({ shell, script }, script);
    },
  });
  const commands = {
    bash: forShell("bash", bashScript, "/etc/bash_completion.d/stowline"),
    zsh: forShell("zsh", zshScript, "/usr/local/share/zsh/site-functions/_stowline"),
    fish: forShell("fish", fishScript, "~/.config/fish/completions/stowline.fish"),
  };
  return { command: { summary: "Print a shell's completion script", commands } };
}
