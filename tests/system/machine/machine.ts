// A throwaway machine on which a test is root, with its own users, /etc and network. Nothing reaches the host's.
import assert from "node:assert/strict";
import { chmodSync, copyFileSync, mkdirSync } from "node:fs";
import { join } from "node:path";
import { TestProcess } from "../../support/process.ts";
import { until } from "../../support/wait.ts";

const HERE = import.meta.dirname!;
const ENV = { PATH: "/usr/local/bin:/usr/sbin:/usr/bin", HOME: "/root", USER: "root" };

export class Machine {
  private constructor(
    readonly root: string,
    private readonly namespaces: TestProcess,
    private readonly initPid: string,
  ) {}

  /** `usb` is a folder that the machine sees as /media/usb. */
  static async boot(usb: string) {
    const root = Deno.makeTempDirSync({ prefix: "stowline-machine-" });
    mkdirSync(join(root, "local/bin"), { recursive: true });
    copyFileSync(join(HERE, "systemctl"), join(root, "local/bin/systemctl"));
    chmodSync(join(root, "local/bin/systemctl"), 0o755);
    const unshare = ["unshare", "--mount", "--net", "--pid", "--kill-child"];
    const namespaces = new TestProcess([...unshare, "sh", join(HERE, "boot.sh"), root, usb], { env: ENV });
    await until("the machine has booted", () => namespaces.hasExited || namespaces.stdout.includes("booted"));
    assert(!namespaces.hasExited, `This test needs root and namespaces: ${namespaces.stderr}`);
    const { pid } = namespaces;
    return new Machine(root, namespaces, Deno.readTextFileSync(`/proc/${pid}/task/${pid}/children`).trim());
  }

  /** A script, as root in /root. One that waits for ever fails. */
  try(script: string) {
    const enter = ["nsenter", "--target", this.initPid, "--mount", "--net", "--pid", "--root", "--wd"];
    return new TestProcess([...enter, "timeout", "120", "bash", "-euo", "pipefail", "-c", `cd /root\n${script}`], {
      env: ENV,
    }).exited;
  }

  async run(script: string) {
    const { code, stdout, stderr } = await this.try(script);
    assert.equal(code, 0, `${script}\n${stdout}${stderr}`);
    return stdout;
  }

  /** Lays a cable to `site`, for which this machine is hub.example.org. */
  async connect(site: Machine) {
    const link = ["ip", "link", "add", "eth0", "type", "veth", "peer", "name", "eth0", "netns", site.initPid];
    const { code, stderr } = await new TestProcess(["nsenter", "--target", this.initPid, "--net", ...link]).exited;
    assert.equal(code, 0, stderr);
    await this.run("ip address add 192.0.2.1/24 dev eth0; ip link set eth0 up");
    await site.run("ip address add 192.0.2.2/24 dev eth0; ip link set eth0 up");
  }

  async [Symbol.asyncDispose]() {
    // Its init takes every process with it, and the mounts exist only in its namespace.
    Deno.kill(Number(this.initPid), "SIGKILL");
    await this.namespaces.exited;
    Deno.removeSync(this.root, { recursive: true });
  }
}
