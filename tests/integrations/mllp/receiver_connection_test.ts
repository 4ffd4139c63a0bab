import assert from "node:assert/strict";
import { once } from "node:events";
import { connect } from "node:net";
import { systemClock } from "../../../src/base/time/clock.ts";
import { streamOfSocket } from "../../../src/integrations/mllp/byte_stream.ts";
import { ReceiverConnection } from "../../../src/integrations/mllp/receiver_connection.ts";
import { latin1, oru } from "./hl7_peer.ts";

Deno.test("a hang-up after reading is told from one that crossed the message", async () => {
  using listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  for (const reads of [true, false]) {
    const socket = connect(listener.addr.port, "127.0.0.1");
    const [receiver] = await Promise.all([listener.accept(), once(socket, "connect")]);
    const connection = new ReceiverConnection(streamOfSocket(socket), systemClock, 30_000, () => {});
    const events = connection.expect("1");
    if (!reads) {
      receiver.close();
      await connection.ended;
    }
    assert(await connection.send(ReadableStream.from([latin1(oru("1"))])));
    if (reads) {
      await receiver.read(new Uint8Array(4096));
      receiver.close();
    }
    assert.equal(await events.next(30_000), "closed");
    assert.equal(await connection.hasReadAll(), reads);
    connection.close();
  }
});
