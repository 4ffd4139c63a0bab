/**
 * A Stowline node inside a Deno program.
 * @module
 */

export interface NodeOptions {
  /** The path of a `stowline.toml`, as `stowline init` writes it. */
  readonly config: string;
  /** Takes each line of the node's log, in place of stderr. */
  readonly log?: (line: string) => void;
}

export interface EmbeddedNode {
  /** Where its HTTP API listens, for a `Client`. */
  readonly apiUrl: string;
  /** Reads the config and the certificates again, as SIGHUP makes `stowline run` do. */
  reload(): void;
  /** Shuts down gracefully and frees the store. It may be called more than once. */
  stop(): Promise<void>;
}

/** Does what `stowline run` does, and resolves once the node serves. Signals and exiting are left to the caller. */
export async function startNode({ config: path, log }: NodeOptions): Promise<EmbeddedNode> {
  // Before the node's modules load, since they would fail with less to say.
  if (!("Deno" in globalThis)) {
    throw new Error("A node can be embedded only in Deno. From Node, start `stowline run` and use the client.");
  }
  const node = await (await import("./src/app/embedded.ts")).startEmbedded(path, log);
  let stopped: PromiseLike<void> | undefined;
  return {
    apiUrl: node.apiUrl,
    reload: () => stopped ? undefined : node.reload(),
    stop: async () => await (stopped ??= node[Symbol.asyncDispose]()),
  };
}
