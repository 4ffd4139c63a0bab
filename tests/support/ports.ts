// Below the ephemeral range, so that no outgoing connection takes a port between two runs of a node.
const [FIRST, COUNT] = [10_000, 22_000];

/** A free port that is this process's until it exits: a UDP socket on the same number tells other tests so. */
export async function reservePort(): Promise<number> {
  const { createSocket } = await import("node:dgram");
  for (;;) {
    const port = FIRST + Math.floor(Math.random() * COUNT);
    const marker = createSocket("udp4");
    const bound = await new Promise((resolve) => {
      marker.once("error", () => resolve(false)).bind(port, "127.0.0.1", () => resolve(true));
    });
    if (bound && isFree(port)) {
      marker.unref();
      return port;
    }
    marker.close();
  }
}

function isFree(port: number): boolean {
  try {
    Deno.listen({ hostname: "127.0.0.1", port }).close();
    return true;
  } catch {
    return false;
  }
}
