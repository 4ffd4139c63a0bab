import assert from "node:assert/strict";
import { once } from "node:events";
import type { Socket } from "node:net";
import { streamOfSocket } from "../../../src/integrations/mllp/byte_stream.ts";
import { dial } from "../../../src/net/dial.ts";
import { acceptTls } from "../../../src/net/tls/accept.ts";
import { makeCa, makeLeaf } from "../../support/certificates.ts";
import { startTcp } from "../support.ts";

const SIZE = 4_000_000;

Deno.test("TLS is read only on request, at either end, and can answer after the far side's end", async () => {
  const ca = makeCa();
  const leaf = makeLeaf(ca);
  for (const readerDials of [false, true]) {
    const accepted = Promise.withResolvers<Socket>();
    await using server = await startTcp((raw) => {
      raw.allowHalfOpen = true;
      accepted.resolve(acceptTls(raw, { ...leaf, timeoutMs: 30_000 }));
    });
    const tls = { trust: { kind: "ca", caPem: ca.certPem } } as const;
    const { socket } = await dial({ host: "127.0.0.1", port: server.port, tls, timeoutMs: 30_000 });
    const ends = [socket, await accepted.promise];
    const [reader, writer] = (readerDials ? ends : ends.toReversed()) as [Socket, Socket];
    const stream = streamOfSocket(reader);
    writer.end(new Uint8Array(SIZE));
    let total = 0;
    for (let packet = await stream.read(65_536); packet; packet = await stream.read(65_536)) {
      total += packet.length;
      await new Promise((resolve) => setTimeout(resolve, 1));
      assert(reader.bytesRead - total < 300_000, `${reader.bytesRead - total} bytes were read ahead`);
    }
    assert.equal(total, SIZE);
    const [[answer]] = await Promise.all([once(writer, "data"), stream.write(Uint8Array.of(7))]);
    assert.deepEqual([...answer], [7]);
    for (const end of ends) end.destroy();
  }
});
