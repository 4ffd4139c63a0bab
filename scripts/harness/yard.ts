import { join } from "node:path";
import { TaskError } from "../build/project.ts";
import { Child } from "./child.ts";

/** A temporary folder, and all that was started in it. Disposing of it ends the one and removes the other. */
export class Yard {
  readonly #cleanups = new AsyncDisposableStack();
  #disposal: Promise<void> | undefined;

  private constructor(readonly dir: string, readonly env: Record<string, string>) {
    this.#cleanups.defer(() => Deno.remove(dir, { recursive: true }));
  }

  /** A script's outermost yard, which is cleaned up on a signal or an uncaught error too. */
  static open(name: string): Yard {
    const dir = Deno.makeTempDirSync({ prefix: `stowline-${name}-` });
    Deno.env.set("NO_PROXY", "127.0.0.1");
    const PATH = `${Deno.env.get("PATH")}:/usr/sbin`;
    const yard = new Yard(dir, { PATH, HOME: dir, USER: name, STOWLINE_RUNTIME_DIR: join(dir, "runtime") });
    const leave = (): void => void yard[Symbol.asyncDispose]().finally(() => Deno.exit(1));
    for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"] as const) Deno.addSignalListener(signal, leave);
    const crash = (event: Event, error: unknown): void => {
      event.preventDefault();
      console.error(error);
      leave();
    };
    addEventListener("unhandledrejection", (event) => crash(event, event.reason));
    addEventListener("error", (event) => crash(event, event.error));
    return yard;
  }

  get isClosed(): boolean {
    return this.#disposal !== undefined;
  }

  /** One that can be cleaned up sooner. */
  inner(): Yard {
    return this.#cleanups.use(new Yard(Deno.makeTempDirSync({ dir: this.dir }), this.env));
  }

  start(command: readonly string[], cwd: string = this.dir): Child {
    if (this.#disposal) throw new TaskError("The run was stopped.");
    return this.#cleanups.adopt(new Child(command, cwd, this.env), (child) => child.kill());
  }

  defer(cleanup: () => void | Promise<void>): void {
    this.#cleanups.defer(cleanup);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#disposal ??= this.#cleanups.disposeAsync();
  }
}

// Below the ephemeral range, so that no outgoing connection takes a port while its server is down.
const [FIRST_PORT, PORTS] = [2000, 8000];
let portTurn = Math.floor(Math.random() * PORTS);

export function freePort(): number {
  for (let tries = 0; tries < PORTS; tries++) {
    const port = FIRST_PORT + portTurn++ % PORTS;
    try {
      Deno.listen({ hostname: "127.0.0.1", port }).close();
      return port;
    } catch (error) {
      if (!(error instanceof Deno.errors.AddrInUse)) throw error;
    }
  }
  throw new TaskError(`No port from ${FIRST_PORT} up is free on 127.0.0.1.`);
}
