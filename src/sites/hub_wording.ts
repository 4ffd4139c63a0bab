// A site's advice names the commands of its own shell. Typed on the hub, `inbox purge` would purge the hub's inbox.

/** The commands of a site that a hub can run for it, each with the permission that it needs. */
const REMOTE_COMMANDS: readonly [permission: string, words: RegExp][] = [
  ["messages", /^(in|out)box (list|show|retry)\b/],
  ["messages", /^gap (list|clear)\b/],
  ["logs", /^doctor\b/],
];
/** A command, unless the words after it already say where to run it. */
const COMMAND_WITHOUT_PLACE = /`stowline ([^`]+)`(?! (?:on|there|at the site)\b)/g;

/** A site's text, with each command replaced by the hub's own for it, or else marked as one for the site. */
export function wordedForHub(text: string, site: string, allow: readonly string[]): string {
  return text.replace(COMMAND_WITHOUT_PLACE, (whole, command: string) => {
    if (command.startsWith("fleet ")) return whole;
    if (/^integration (show|list)\b/.test(command)) return `\`stowline fleet show ${site}\``;
    const words = REMOTE_COMMANDS.find(([permission, words]) => allow.includes(permission) && words.test(command))?.[1];
    if (!words) return `${whole} at the site`;
    // A site's only peer is its hub, so the hub's commands have no option for that.
    const remote = command.replace(/ --(peer|to|from) hub\b/, "").replace(words, (verb) => `${verb} ${site}`);
    return `\`stowline fleet ${remote}\``;
  });
}
