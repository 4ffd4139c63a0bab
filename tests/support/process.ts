export interface ProcessOptions {
  cwd?: string;
  /** The whole environment. */
  env?: Record<string, string>;
  stdin?: string | Uint8Array;
}

/** A child process whose output is kept, and can be read while it runs. */
export class TestProcess {
  stdout = "";
  stderr = "";
  readonly pid: number;
  readonly exited: Promise<{ code: number; signal: string | null; stdout: string; stderr: string; bytes: Uint8Array }>;
  hasExited = false;
  readonly #child: Deno.ChildProcess;

  constructor([program, ...args]: string[], { cwd, env, stdin }: ProcessOptions = {}) {
    const streams = { stdin: stdin === undefined ? "null" : "piped", stdout: "piped", stderr: "piped" } as const;
    this.#child = new Deno.Command(program!, { args, cwd, env, clearEnv: env !== undefined, ...streams }).spawn();
    this.pid = this.#child.pid;
    if (stdin !== undefined) new Blob([stdin as BlobPart]).stream().pipeTo(this.#child.stdin).catch(() => {});
    this.exited = Promise.all([this.#child.status, this.#keep("stdout"), this.#keep("stderr")]).then(
      ([status, bytes]) => {
        this.hasExited = true;
        return { code: status.code, signal: status.signal, stdout: this.stdout, stderr: this.stderr, bytes };
      },
    );
  }

  signal(name: Deno.Signal) {
    try {
      this.#child.kill(name);
    } catch {
      // It has ended already.
    }
  }

  kill(name: Deno.Signal = "SIGKILL") {
    this.signal(name);
    return this.exited;
  }

  async [Symbol.asyncDispose]() {
    await this.kill();
  }

  async #keep(name: "stdout" | "stderr") {
    const [decoder, chunks] = [new TextDecoder(), [] as BlobPart[]];
    for await (const chunk of this.#child[name]) {
      chunks.push(chunk);
      this[name] += decoder.decode(chunk, { stream: true });
    }
    return new Blob(chunks).bytes();
  }
}
