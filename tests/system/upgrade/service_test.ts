import assert from "node:assert/strict";
import { basename } from "node:path";
import { Lab } from "../../support/lab.ts";
import { Releases } from "../../support/releases.ts";
import { until } from "../../support/wait.ts";
import { Machine } from "../machine/machine.ts";

Deno.test("a service is upgraded within its sandbox, and root runs only what the release key has signed", async () => {
  await using lab = new Lab();
  const releases = new Releases(lab.dir);
  const release = basename(await releases.build("1.0.0", { selftest: true, whole: true }));
  await using machine = await Machine.boot(lab.dir);
  const asSite = "export STOWLINE_CONFIG=/var/lib/stowline/stowline.toml";
  const stored = "/var/lib/stowline/data/stowline.releases/stowline-1.0.0";
  await machine.run(`
    install -m 755 /media/usb/stowline /usr/local/bin/stowline
    stowline init hub --dir hub --listen 127.0.0.1:7443 --api 127.0.0.1:7401 >/dev/null
    stowline peer add site --agent --json -c hub/stowline.toml | grep -o 'stowline1[^"]*' |
      stowline init agent --dir /var/lib/stowline --join - >/dev/null
    stowline run -c hub/stowline.toml >/dev/null 2>&1 &
    ${asSite}
    printf '[remote]\\nallow = ["upgrade"]\\nrelease_key = "${releases.key}"\\nupgrade_trial = "300ms"\\n' >>$STOWLINE_CONFIG
    mkdir -p /etc/systemd/system
    mkdir -p /var/cache/stowline/app-of-an-earlier-release
    stowline service install | sed -n 's/^  //p' >activate
    # systemd sets this by itself.
    sed -i '/^CacheDirectory=/a Environment=CACHE_DIRECTORY=/var/cache/stowline' /etc/systemd/system/stowline.service
    bash -e activate
    until grep -q "tunnel connected" /var/log/stowline.log; do sleep 0.1; done
    stowline fleet upgrade /media/usb/${release} --to site --wait -c hub/stowline.toml
    systemctl is-active stowline
    cmp /media/usb/stowline /usr/local/bin/stowline`);
  await until("only the installed version and the new one are unpacked", async () => {
    return await machine.run("ls /var/cache/stowline | grep -c ^app-") === "2\n";
  });

  assert.match(await machine.run("systemctl restart stowline; grep 'node started' /var/log/stowline.log"), /"1\.0\.0"/);
  assert.equal(await machine.run(`${asSite}; stowline --version`), "stowline 1.0.0\n");
  assert.match(await machine.run(`${asSite}; stowline service print`), /^ExecStart=\/usr\/local\/bin\/stowline run/m);

  const altered = await machine.try(`
    ${asSite}
    sed -i '2a touch /root/ran' ${stored}
    rm /root/.cache/stowline/release-*
    stowline status`);
  assert.match(altered.stderr, /cannot be started for this user: .* has changed since it was signed/);
  await machine.run("test ! -e /root/ran");
});
