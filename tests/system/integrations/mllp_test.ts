import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { join } from "node:path";
import { TLSSocket } from "node:tls";
import { makeCa, makeLeaf } from "../../support/certificates.ts";
import { Lab } from "../../support/lab.ts";
import { reservePort } from "../../support/ports.ts";
import { until } from "../../support/wait.ts";
import { framed, oru, rawSender, sendWithLibrary, simpleHl7 } from "../../integrations/mllp/hl7_peer.ts";
import {
  add,
  deadLetterReasons,
  fillStore,
  setArgs,
  startTcp,
  untilInboxEmpty,
  untilState,
} from "../../integrations/support.ts";

Deno.test("MLLP source", async (t) => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair({}, { storage: { max_bytes: "2MiB" } });
  const port = await reservePort();
  const received = async (count: number) =>
    (await hub.api.receive(count, { channel: "default" })).map(({ payload }) =>
      Buffer.from(payload).toString("latin1")
    );

  await t.step("says that its port is taken, and starts once it is free", async () => {
    {
      await using _other = await startTcp(() => {}, port);
      await add(agent, "lab", "mllp-source", { listen: `127.0.0.1:${port}`, max_bytes: "200KB", max_connections: 64 });
      await untilState(agent, "lab", "failing", /another program is using it/);
    }
    await untilState(agent, "lab", "running");
    assert.match((await agent.run(["integration", "test", "lab"])).stdout, /is listening/);
  });

  await t.step("stores a resent message once, and a reused control id anew", async () => {
    for (const value of ["5.4", "5.4", "7.1"]) {
      assert.deepEqual(await sendWithLibrary(port, oru("42", value)), { code: "AA", controlId: "42" });
    }
    const messages = await hub.api.receive(2);
    assert.deepEqual(messages.map(({ text }) => /GLU\|\|([\d.]+)/.exec(text)![1]), ["5.4", "7.1"]);
    assert.equal(messages[0].metadata["hl7-type"], "ORU^R01");
  });

  await t.step("keeps the bytes of split and joined frames, and answers each in its own way", async () => {
    using sender = rawSender(port);
    const messages = [
      oru("1", "M\xfcller", "||||||8859/1"),
      oru("2").replaceAll("|", "#").replaceAll("^", "$").replaceAll("\r", "\r\n"),
      oru("3", "x", "|||NE|NE"),
      oru("4", "x", "|||AL|NE").replaceAll("\r", "\n"),
    ];
    for (const byte of framed(messages[0]!)) await sender.write(Uint8Array.of(byte));
    await sender.write(Buffer.concat(messages.slice(1).map(framed)));
    assert.deepEqual(await received(4), messages);
    await until("all are answered", () => sender.acks().length >= 3);
    const [first, second, third] = sender.acks();
    assert.match(
      first!,
      /^MSH\|\^~\\&\|LIS\|CENTRAL\|ANALYSER\|WARD3\|\d{14}\+0000\|\|ACK\^R01\^ACK\|\w{20}\|P\|2\.5\|{6}8859\/1\rMSA\|AA\|1\r$/,
    );
    assert.match(second!, /^MSH#\$~\\&#.*#ACK\$R01\$ACK#.*\rMSA#AA#2\r$/);
    assert.match(third!, /\rMSA\|CA\|4\r$/);
  });

  await t.step("refuses what is not HL7 or too large, and goes on", async () => {
    using sender = rawSender(port);
    assert.match(await sender.ask("hello"), /MSA\|AR\|\|.*MSH segment/);
    assert.match(await sender.ask(oru("5", "x".repeat(200_000))), /MSA\|AE\|5\|.*too large/);
    assert.match(await sender.ask(oru("6")), /MSA\|AA\|6/);
    assert.deepEqual(await received(1), [oru("6")]);
  });

  await t.step("forgotten connections do not lock a sender out", async () => {
    using all = new DisposableStack();
    const idle = Array.from({ length: 70 }, () => all.use(rawSender(port)));
    await until("the oldest are closed", () => idle.filter(({ socket }) => socket.destroyed).length >= 6);
    assert.match(await all.use(rawSender(port)).ask(oru("6")), /MSA\|AA\|6/);
  });

  await t.step("admits only the allow-list", async () => {
    await agent.run(["integration", "update", "lab", "--set", "allow=127.0.0.2"]);
    await until("a sender is refused", async () => {
      using stranger = rawSender(port);
      await until("it is hung up on", () => stranger.socket.destroyed, 500);
      return agent.log.includes("not on the allow-list");
    });
    using known = rawSender(port, "127.0.0.2");
    assert.match(await known.ask(oru("6")), /MSA\|AA\|6/);
  });

  await t.step("never accepts while the store is full, and loses no message that asks for no answer", async () => {
    await hub.stop();
    await fillStore(agent);
    using silent = rawSender(port, "127.0.0.2");
    using sender = rawSender(port, "127.0.0.2");
    const unanswered = oru("7", "x".repeat(100_000), "|||NE|NE");
    await silent.write(framed(unanswered));
    assert.match(await sender.ask(oru("8", "x".repeat(100_000))), /MSA\|AR\|8/);
    await untilState(agent, "lab", "failing", /full/);
    await hub.start();
    assert.deepEqual(await received(1), [unanswered]);
    await agent.stop();
  });
});

Deno.test("MLLP sink", async (t) => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair({}, { inbox: { max_attempts: 1 } });
  const port = await reservePort();
  const send = (...messages: string[]) =>
    hub.api.sendBatch(messages.map((text) => ({ to: "site", payload_base64: btoa(text) })));
  await add(agent, "his", "mllp-sink", { url: `127.0.0.1:${port}`, channel: "default" });

  await t.step("waits for an independent receiver that hangs up after each ACK, and repeats nothing", async () => {
    const sent = Array.from({ length: 20 }, (_, index) => String(index));
    await send(...sent.map((id) => oru(id)));
    await untilState(agent, "his", "failing", /refused/);
    const ids: string[] = [];
    // deno-lint-ignore no-explicit-any
    const library = simpleHl7.Server.createTcpServer((error: Error, request: any, response: any) => {
      if (error) return;
      ids.push(request.msg.header.getField(8));
      response.end();
      response.socket.end();
    });
    library.start({ host: "127.0.0.1", port });
    await untilInboxEmpty(agent);
    library.stop();
    assert.deepEqual(ids, sent);
  });

  await t.step("tells accept, error and reject apart, and believes only its own ACK", async () => {
    const script: Record<string, string[][]> = {
      error: [["MSA|AE|error|Unknown patient"]],
      busy: [["MSA|AR|busy"], ["MSA|CE|busy"], ["MSA|AA|other", "MSA|AR|busy"], [], ["MSA|CA|busy"]],
      unsupported: [["MSA|AR|unsupported\rERR|||200^Unsupported message type"]],
      rejected: [["MSA|CR|rejected"]],
      quiet: [[]],
      large: [["MSA|AA|large"]],
    };
    const heard: string[] = [];
    await using _receiver = await startTcp((socket) => {
      let pending = "";
      socket.on("data", (bytes) => {
        if (!(pending += bytes.toString("latin1")).endsWith("\x1c\r")) return;
        heard.push(pending.slice(1, -2));
        const answers = script[pending.split("|")[9]!]!.shift()!;
        pending = "";
        if (answers.length === 0 && heard.at(-1)!.includes("busy")) socket.destroy();
        for (const answer of answers) socket.write(framed(`MSH|^~\\&|||||||ACK|9|P|2.5\r${answer}\r`));
      });
    }, port);
    const [quiet, large] = [oru("quiet", "", "|||NE|NE"), oru("large", "\xfc".repeat(1_500_000))];
    await send(
      oru("error"),
      oru("busy"),
      oru("unsupported"),
      oru("rejected"),
      "not HL7",
      oru("x", "\x1c"),
      quiet,
      large,
    );
    await until("the last has come", () => heard.includes(large));
    await untilInboxEmpty(agent);
    assert.deepEqual(
      heard.map((text) => text.split("|")[9]),
      ["error", ...Array(5).fill("busy"), "unsupported", "rejected", "quiet", "large"],
    );
    assert.deepEqual(await deadLetterReasons(agent), [
      "The receiver answered AE. Unknown patient",
      "The receiver answered AR. 200^Unsupported message type",
      "The receiver answered CR.",
      "It is not an HL7 v2 message: it does not start with an MSH segment.",
      "It contains the bytes 0x1C 0x0D, which would end its MLLP frame.",
    ]);
    await untilState(agent, "his", "running");
  });

  await t.step("speaks TLS, and takes up a CA file that is put right", async () => {
    const [ca, ca_file] = [makeCa(), join(lab.dir, "ca.pem")];
    const { certPem: cert, keyPem: key } = makeLeaf(ca);
    await using receiver = await startTcp((socket) => {
      const secure = new TLSSocket(socket, { isServer: true, cert, key }).on("error", () => {});
      secure.on("data", () => secure.write(framed("MSH|^~\\&\rMSA|AA|secure\r")));
    });
    Deno.writeTextFileSync(ca_file, makeCa().certPem);
    await agent.run([
      "integration",
      "update",
      "his",
      ...setArgs({ url: `mllps://127.0.0.1:${receiver.port}`, ca_file }),
    ]);
    await send(oru("secure"));
    await untilState(agent, "his", "failing", /ca_file/);
    Deno.writeTextFileSync(ca_file, ca.certPem);
    await untilInboxEmpty(agent);
    await agent.stop();
  });
});
