import assert from "node:assert/strict";
import { join } from "node:path";
import { Lab } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";
import { Machine } from "../machine/machine.ts";

const UNIT = "/etc/systemd/system/stowline.service";

/** The calls in systemd's groups, as the systemd on this machine has them. */
async function callsIn(machine: Machine, groups: string[]): Promise<string[]> {
  if (groups.length === 0) return [];
  const names = (await machine.run(`systemd-analyze syscall-filter ${groups.join(" ")}`)).match(/(?<=^ +)[@\w-]+$/gm)!;
  const isGroup = (name: string) => name.startsWith("@");
  return [...names.filter((name) => !isGroup(name)), ...await callsIn(machine, names.filter(isGroup))];
}

Deno.test("service: the installed unit verifies, and the node works within all that it allows", async (t) => {
  await using lab = new Lab();
  await using machine = await Machine.boot(lab.dir);
  // A blank in the path, a store outside /var/lib and a cautious umask are each a way to get it wrong.
  const installed = JSON.parse(
    await machine.run(`
    install -m 755 /media/usb/stowline /usr/local/bin/stowline
    stowline init hub --dir "/srv/my hub" --listen 127.0.0.1:7443 >/dev/null
    umask 077
    mkdir -m 755 -p /etc/systemd/system
    stowline service install --json -c "/srv/my hub/stowline.toml"`),
  );
  const unit = await machine.run(`cat ${UNIT}`);
  const setting = (name: string) => new RegExp(`^${name}=(.*)`, "m").exec(unit)![1]!.split(" ");
  const allowed = await callsIn(machine, setting("SystemCallFilter"));
  Deno.writeTextFileSync(join(machine.root, "etc/strace-filter"), "trace=all");

  await t.step("systemd-analyze has no complaint, and rates it as well confined", async () => {
    assert.deepEqual(installed.warnings, []);
    assert.equal(await machine.run(`systemd-analyze verify ${UNIT} 2>&1`), "");
    await machine.run(`systemd-analyze security --offline=true --threshold=20 ${UNIT}`);
  });

  await t.step("the printed commands start it as its own user, who cannot touch the key or the config", async () => {
    await machine.run(installed.commands.join("\n"));
    assert.equal(await machine.run('stat -c %U "/proc/$(cat /run/stowline.pid)/task"'), "stowline\n");
    const asUser = "setpriv --reuid stowline --regid stowline --clear-groups";
    await machine.run(
      `cd "/srv/my hub"; ${asUser} sh -c 'test ! -r master.key -a -r stowline.toml -a ! -w stowline.toml'`,
    );
  });

  await t.step("root's commands work beside it, and leave nothing that is root's", async () => {
    await machine.run(`
      export STOWLINE_CONFIG="/srv/my hub/stowline.toml"
      stowline peer add site --agent --json | grep -o 'stowline1[^"]*' |
        stowline init agent --dir site --join - --api 127.0.0.1:7401
      head -c 3000000 /dev/urandom >scan.bin
      stowline send --type scan --to site scan.bin
      stowline backup "/srv/my hub/backups/first.backup"
      test -z "$(find "/srv/my hub/data" ! -user stowline)"
      stowline run -c site/stowline.toml >/dev/null 2>&1 &
      stowline receive -c site/stowline.toml --max 1 --wait 60s | cmp - scan.bin
      stowline send -c site/stowline.toml --type scan scan.bin
      stowline receive --max 1 --wait 60s | cmp - scan.bin
      kill $!; wait $!`);
    assert.equal(await machine.run('find "/srv/my hub/data" /var/cache/stowline ! -user stowline'), "");
  });

  await t.step("reload reaches the node, and stop is graceful", async () => {
    await machine.run("systemctl reload stowline");
    await until("it has reloaded", () => machine.run("grep 'reloaded the config' /var/log/stowline.log"));
    await machine.run("systemctl stop stowline; grep 'node stopped' /var/log/stowline.log");
  });

  await t.step("it made no system call, and opened no kind of socket, that the unit forbids", async () => {
    const trace = await machine.run("cat /var/log/strace; rm /etc/strace-filter");
    const own = trace.slice(trace.indexOf('execve("/usr/local/bin/stowline"'));
    const calls = new Set(own.match(/(?<=^\d+ +)\w+(?=\()/gm));
    assert(calls.has("fsync") && calls.has("accept4") && allowed.length > 200);
    assert.deepEqual([...calls].filter((call) => !allowed.includes(call)), []);
    const families = new Set(own.match(/(?<= socket\()\w+/g));
    assert.deepEqual([...families].filter((family) => !setting("RestrictAddressFamilies").includes(family)), []);
  });

  await t.step("what root has copied into the store is given back at the start", async () => {
    const rootsFiles = 'find "/srv/my hub/data" -user root';
    await machine.run('cd "/srv/my hub"; cp -r data copy; rm -r data; mv copy data');
    assert.notEqual(await machine.run(rootsFiles), "");
    assert.equal(await machine.run(`systemctl start stowline; ${rootsFiles}`), "");
  });
});
