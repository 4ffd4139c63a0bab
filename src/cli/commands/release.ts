import { resolve } from "node:path";
import { printable } from "../../base/text/text.ts";
import { makeReleaseKey, signRelease } from "../../operations/upgrade/sign.ts";
import type { Command, Group } from "../command.ts";

const key: Command = {
  summary: "Make the key that signs releases, and print the line that sites need",
  args: ["FILE"],
  details: "FILE gets the private half. Keep it away from the hub: whoever has it can run code on the sites.",
  example: "stowline release key release.key",
  run(cli) {
    const file = resolve(cli.args[0]!);
    const release_key = makeReleaseKey(file);
    const advice = printable(`Wrote ${file}. Each site needs this line under [remote]:`);
    cli.print({ file, release_key }, `${advice}\nrelease_key = "${release_key}"`);
  },
};

const sign: Command = {
  summary: "Sign an executable, for `stowline fleet upgrade`",
  args: ["EXECUTABLE"],
  options: {
    key: { value: "FILE", help: "The private key, from `stowline release key`" },
    out: { value: "FILE", help: "Where the release goes (default: EXECUTABLE.release)" },
    version: { value: "VERSION", help: "For an executable that does not state it" },
    platform: { value: "NAME", help: "Likewise: linux-x64 or linux-arm64" },
  },
  details: "The signature covers the version, the platform and the SHA-256 of the executable.",
  example: "stowline release sign stowline-0.2.0-linux-x64 --key release.key",
  async run(cli) {
    const executable = resolve(cli.args[0]!);
    const release = await signRelease({
      executable,
      keyFile: resolve(cli.required("key")),
      out: resolve(cli.text("out") ?? `${executable}.release`),
      version: cli.text("version"),
      platform: cli.text("platform"),
    });
    cli.print(release, printable(`Wrote ${release.file}: version ${release.version} for ${release.platform}.`));
  },
};

export const command: Group = { summary: "Make a release key, and sign a release", commands: { key, sign } };
