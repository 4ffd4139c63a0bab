import assert from "node:assert/strict";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { Lab } from "../support/lab.ts";

const EXECUTABLE = ["--executable", "/usr/local/bin/stowline"];

/** A system under a root of its own, with a node's files in /var/lib/stowline. */
function system(lab: Lab, config = '[storage]\ndir = "data"\n', dir = "var/lib/stowline") {
  const root = Deno.makeTempDirSync({ dir: lab.dir });
  const node = join(root, dir);
  Deno.mkdirSync(join(node, "data"), { recursive: true });
  Deno.writeTextFileSync(join(node, "stowline.toml"), `${config}[tunnel]\nlisten = "0.0.0.0:443"\n`);
  Deno.writeTextFileSync(join(node, "master.key"), "");
  const service = (...args: string[]) =>
    lab.spawn(["service", ...args, "--root", root, "-c", join(node, "stowline.toml")]).exited;
  return { root, node, service };
}

Deno.test("service: install writes the unit that print shows, and may be repeated", async () => {
  await using lab = new Lab();
  const { root, service } = system(lab);
  const args = [...EXECUTABLE, "--name", "stowline-hub", "--writable", "/srv/drop box"];
  const { stdout: unit } = await service("print", ...args);
  assert(!existsSync(join(root, "etc")));
  for (
    const line of [
      "User=stowline-hub",
      "StateDirectory=stowline/data",
      "LoadCredential=master.key:/var/lib/stowline/master.key",
      "AmbientCapabilities=CAP_NET_BIND_SERVICE",
      'ReadWritePaths="-/srv/drop box"',
    ]
  ) assert(unit.split("\n").includes(line), line);
  assert(!unit.includes(root));

  for (const _ of [1, 2]) {
    assert.match((await service("install", ...args)).stdout, /systemctl enable --now stowline-hub/);
  }
  assert.equal(readFileSync(join(root, "etc/systemd/system/stowline-hub.service"), "utf8"), unit);
});

Deno.test("service: a layout that could not start, or would give away others' files, is refused", async () => {
  await using lab = new Lab();
  const [keyless, taken] = [system(lab), system(lab)];
  Deno.removeSync(join(keyless.node, "master.key"));
  Deno.mkdirSync(join(taken.root, "etc/tmpfiles.d"), { recursive: true });
  Deno.writeTextFileSync(join(taken.root, "etc/tmpfiles.d/stowline.conf"), "mine");
  const cases: [ReturnType<typeof system>, string[], RegExp][] = [
    [system(lab), ["--executable", "/home/me/stowline"], /cannot see .*install -m 755/],
    [system(lab, undefined, "root/node"), EXECUTABLE, /cannot see \/root\/node\/stowline.toml/],
    [system(lab, undefined, "srv/100%h"), EXECUTABLE, /cannot go in a unit/],
    [system(lab), [...EXECUTABLE, "--writable", "/srv\nUser=root"], /cannot go in a unit/],
    [system(lab), [...EXECUTABLE, "--name", "root"], /--name takes/],
    [system(lab, ""), EXECUTABLE, /has no storage.dir/],
    [system(lab, '[storage]\ndir = "."\n'), EXECUTABLE, /also holds .*storage.dir a folder of its own/],
    [system(lab, '[storage]\ndir = "data"\n[backup]\ndir = "/var"\n'), EXECUTABLE, /backup.dir a folder of its own/],
    [keyless, EXECUTABLE, /no key file/],
    [taken, EXECUTABLE, /was not written by this command/],
  ];
  for (const [{ root, service }, args, expected] of cases) {
    const { code, stderr } = await service("install", ...args);
    assert.notEqual(code, 0);
    assert.match(stderr, expected);
    assert(!existsSync(join(root, "etc/systemd")));
  }
});

Deno.test("service: a file that its user could not read is named", async () => {
  await using lab = new Lab();
  const { node, service } = system(lab);
  Deno.chmodSync(join(node, "stowline.toml"), 0o600);
  assert.match(
    (await service("print", ...EXECUTABLE)).stderr,
    /must be able to read \/var\/lib\/stowline\/stowline.toml/,
  );
});
