import assert from "node:assert/strict";
import type { Socket } from "node:net";
import { Lab } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";
import { ackFrame, batchOf, framed, onFrames, oru } from "../../integrations/mllp/hl7_peer.ts";
import { add, deadLetterReasons, startTcp, untilInboxEmpty, untilState } from "../../integrations/support.ts";

Deno.test("MLLP sink, with receivers as they are", async (t) => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair();
  const sockets = new Set<Socket>();
  let heard: string[] = [];
  let answer: (socket: Socket, id: string) => unknown = () => {};
  let hangsUpAtOnce = false;
  await using receiver = await startTcp((socket) => {
    sockets.add(socket);
    if (hangsUpAtOnce) socket.destroy();
    onFrames(socket, (text, id) => {
      heard.push(id || text);
      if (id) answer(socket, id);
    });
  });
  await add(agent, "his", "mllp-sink", { url: `127.0.0.1:${receiver.port}` });

  let knownReasons = 0;
  /** Resolves to the dead letters that these payloads have made. */
  async function deliver(payloads: string[], answerWith: typeof answer, meanwhile = async () => {}) {
    for (const socket of sockets) socket.destroy();
    heard = [];
    answer = answerWith;
    await hub.api.sendBatch(payloads.map((text) => ({ to: "site", payload_base64: btoa(text) })));
    await meanwhile();
    await until("all have left the hub", async () => heard.length > 0 && (await hub.api.status()).outbox.pending === 0);
    await untilInboxEmpty(agent);
    const reasons = (await deadLetterReasons(agent)).slice(knownReasons);
    knownReasons += reasons.length;
    return reasons;
  }
  const timesHeard = (id: string) => heard.filter((each) => each === id).length;

  await t.step("an application's refusal after CA makes a dead letter", async () => {
    const reasons = await deliver(["a", "bad", "c"].map((id) => oru(id, "", "|||AL|AL")), (socket, id) => {
      socket.write(ackFrame(`CA|${id}`));
      setTimeout(() => socket.write(ackFrame(id === "bad" ? "AE|bad|Unknown patient" : `AA|${id}`)), 300);
    });
    assert.deepEqual(reasons, ["The receiver answered AE. Unknown patient"]);
    assert.deepEqual(heard, ["a", "bad", "c"]);
  });

  await t.step("a file or a batch goes as frames, and a retry repeats none that was taken", async () => {
    const files = [oru("1") + oru("2") + oru("3"), batchOf(oru("4"), oru("5", "x".repeat(1_500_000)), oru("6"))];
    const reasons = await deliver(files, (socket, id) => {
      socket.write(ackFrame(`${(id === "2" || id === "6") && timesHeard(id) === 1 ? "AR" : "AA"}|${id}`));
    });
    assert.deepEqual(reasons, []);
    assert.deepEqual(heard, ["1", "2", "2", "3", "4", "5", "6", "6"]);
  });

  await t.step("a refusal in a file names its message, and `inbox retry` sends only that", async () => {
    const reasons = await deliver([oru("1") + oru("2") + oru("3")], (socket, id) => {
      socket.write(ackFrame(id === "2" && timesHeard(id) === 1 ? "AE|2|No such ward" : `AA|${id}`));
    });
    assert.deepEqual(reasons, [
      "Of its 3 HL7 messages, the receiver has all but number 2. Number 2: The receiver answered AE. No such ward",
    ]);
    const { messages } = await agent.json(["inbox", "list", "--status", "dead_letter"]);
    await agent.run(["inbox", "retry", messages.at(-1).message_id]);
    knownReasons--;
    await until("it has come again", () => heard.length > 3);
    await untilInboxEmpty(agent);
    assert.deepEqual(heard, ["1", "2", "3", "2"]);
  });

  await t.step("a message that asks for no ACK goes once, but not into a hang-up", async () => {
    hangsUpAtOnce = true;
    const ids = ["n1", "n2", "n3"];
    const reasons = await deliver(ids.map((id) => oru(id, "", "|||NE|NE")), (socket) => socket.end(), async () => {
      await untilState(agent, "his", "failing", /hangs up at once/);
      hangsUpAtOnce = false;
    });
    assert.deepEqual(reasons, []);
    assert.deepEqual(heard, ids);
  });

  await t.step("a receiver whose database is down makes no dead letters", async () => {
    let isDown = true;
    const ids = Array.from({ length: 60 }, (_, index) => `m${index}`);
    const taken: string[] = [];
    const reasons = await deliver(ids.map((id) => oru(id)), (socket, id) => {
      if (!isDown) taken.push(id);
      socket.write(ackFrame(isDown ? `AE|${id}\rERR|||207^Application internal error|E` : `AA|${id}`));
    }, async () => {
      await untilState(agent, "his", "failing", /AE, with an error of its own/);
      await until("it has tried again", () => heard.length > 4);
      isDown = false;
    });
    assert.deepEqual(reasons, []);
    assert.deepEqual(taken, ids);
  });

  await t.step("nor does one that says so only after CA", async () => {
    let isDown = true;
    const ids = ["c1", "c2", "c3", "c4", "c5"];
    const taken: string[] = [];
    const reasons = await deliver(ids.map((id) => oru(id, "", "|||AL|AL")), (socket, id) => {
      if (!isDown) taken.push(id);
      socket.write(ackFrame(`CA|${id}`));
      socket.write(ackFrame(isDown ? `AE|${id}\rERR|||207^Application internal error|E` : `AA|${id}`));
    }, async () => {
      await until("it has tried again", () => timesHeard("c1") > 1 || timesHeard("c4") > 1);
      isDown = false;
    });
    assert.deepEqual(reasons, []);
    assert.deepEqual(taken, ids);
  });

  await t.step("commit blocks are understood and returned, and an ACK may lack its last CR", async () => {
    const reasons = await deliver([oru("r1"), oru("r2")], (socket, id) => {
      if (heard.length === 1) return socket.write(framed("\x15"));
      socket.write(framed("\x06"));
      socket.write(ackFrame(id === "r1" ? "AA|r1" : "AE|r2").subarray(0, -1));
    });
    assert.deepEqual(reasons, ["The receiver answered AE."]);
    assert.deepEqual(heard, ["r1", "r1", "\x06", "r2", "\x06"]);
  });

  await t.step("with concurrency, lanes get a connection each", async () => {
    const waiting = new Map<Socket, string>();
    answer = (socket, id) => {
      waiting.set(socket, id);
      if (waiting.size === 2) waiting.forEach((each, its) => its.write(ackFrame(`AA|${each}`)));
    };
    await agent.run(["integration", "update", "his", "--set", "concurrency=2", "--set", "refusal_wait=1ms"]);
    await until("the sink has started anew", () => agent.log.split("integration started").length > 2);
    await hub.api.sendBatch(["a", "b"].map((channel) => ({ to: "site", channel, payload_base64: btoa(oru(channel)) })));
    await until("both are under way", () => waiting.size === 2);
    await untilInboxEmpty(agent);
    assert.deepEqual([...waiting.values()].sort(), ["a", "b"]);
  });

  await t.step("a refusal that comes after refusal_wait is counted", async () => {
    let refuse = () => {};
    const reasons = await deliver([oru("late", "", "|||AL|ER")], (socket) => {
      socket.write(ackFrame("CA|late"));
      refuse = () => void socket.write(ackFrame("AE|late"));
    });
    assert.deepEqual(reasons, []);
    refuse();
    await until("it is counted", async () => (await agent.api.status()).integrations[0].left_out.late_refusal === 1);
    await agent.stop();
  });
});
