import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { join } from "node:path";
import { connect } from "node:tls";
import { frame } from "../../../src/integrations/mllp/framing.ts";
import {
  makeCa,
  makeClientCertificate,
  makeLeaf,
  makeV1Certificate,
  type TestCertificate,
} from "../../support/certificates.ts";
import { Lab } from "../../support/lab.ts";
import { reservePort } from "../../support/ports.ts";
import { until } from "../../support/wait.ts";
import { batchOf, framed, latin1, oru, rawSender, senderOn, withPythonHl7 } from "../../integrations/mllp/hl7_peer.ts";
import { add, setArgs, startTcp, untilState } from "../../integrations/support.ts";

Deno.test("MLLP source, with devices as they are", async (t) => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair();
  const received = async (count: number) =>
    (await hub.api.receive(count, { channel: "default" })).map(({ payload }) =>
      Buffer.from(payload).toString("latin1")
    );
  const listen = async (name: string, settings = {}) => {
    const port = await reservePort();
    await add(agent, name, "mllp-source", { listen: `127.0.0.1:${port}`, ...settings });
    await until(`${name} listens`, async () => {
      (await Deno.connect({ port })).close();
      return true;
    });
    return port;
  };
  const untilLeftOut = (name: string, cause: string, count: number) =>
    until(`${name} has counted ${count} ${cause}`, async () => {
      const { integrations } = await agent.api.status();
      return integrations.find((each: { name: string }) => each.name === name).left_out[cause] === count;
    });
  const port = await listen("lab");

  await t.step("stores a batch as its messages, and python-hl7 reads the answer as a batch", async () => {
    const script = `
answer = hl7.client.MLLPClient("127.0.0.1", int(sys.argv[1])).send_message(sys.argv[2])
[batch] = hl7.parse_file(answer.strip(b"\\x0b\\x1c\\r"))
print(json.dumps([str(batch.header[12]), str(batch.trailer[1])] + [str(ack.segment("MSA")) for ack in batch]))`;
    const answer = await withPythonHl7(script, String(port), batchOf(oru("b1"), oru("b2")));
    assert.deepEqual(answer, ["B7", "2", "MSA|AA|b1", "MSA|AA|b2"]);
    assert.deepEqual(await received(2), [oru("b1"), oru("b2")]);
  });

  await t.step("answers a frame without its last CR, Big5 and UTF-16, and no commit block", async () => {
    using sender = rawSender(port);
    const big5 = oru("big5", "", "||||||BIG-5").replace("WARD3", "\xc2\xe5\xb0|");
    const utf16 = Buffer.from(`\ufeff${oru("wide", "\u0d1c")}`, "utf16le");
    await sender.write(Buffer.concat([framed(big5), framed("\x06"), frame(utf16), latin1(`\x0b${oru("bare")}\x1c`)]));
    await until("all are answered", () => sender.acks().length === 3);
    const echoed = sender.acks().map((ack) => /MSA\|AA\|(\w+)/.exec(ack.replaceAll("\0", ""))?.[1]);
    assert.deepEqual(echoed, ["big5", "wide", "bare"]);
    const messages = await hub.api.receive(3);
    assert.deepEqual(messages.map(({ metadata }) => metadata["hl7-facility"]), ["醫院", "WARD3", "WARD3"]);
    assert.deepEqual(Buffer.from(messages[1].payload), utf16);
  });

  await t.step("counts what it leaves out", async () => {
    using sender = rawSender(port);
    await sender.ask(batchOf(oru("twice"), oru("twice")));
    await sender.ask(oru("twice"));
    await sender.ask("hello");
    sender.socket.end(`${oru("no frame")}\x0bMSH|cut`);
    const expected = { repeat: 2, not_hl7: 1, outside_frame: 1, unfinished_frame: 1 };
    for (const [cause, count] of Object.entries(expected)) await untilLeftOut("lab", cause, count);
    assert.deepEqual(await received(1), [oru("twice")]);
  });

  await t.step("stores and answers a pipeline in order, even after the sender has ended its half", async () => {
    using sender = rawSender(port);
    const messages = Array.from({ length: 1000 }, (_, index) => oru(`p${index}`));
    sender.socket.end(Buffer.concat(messages.map(framed)));
    await until("all are answered", () => sender.acks().length === messages.length);
    assert(sender.acks().every((ack, index) => ack.endsWith(`MSA|AA|p${index}\r`)));
    assert.deepEqual(await received(messages.length), messages);
  });

  await t.step("keeps repeats and sends commit blocks on request", async () => {
    using sender = rawSender(await listen("second", { repeats: "keep", commit_blocks: "true" }));
    await sender.write(Buffer.concat([framed(oru("same")), framed("\x06"), framed(oru("same"))]));
    await until("both are answered", () => sender.acks().length === 4);
    assert.deepEqual(sender.acks().map((ack) => ack.slice(0, 3)), ["\x06", "MSH", "\x06", "MSH"]);
    assert.equal(await sender.ask("\x15"), sender.acks()[3], "a NAK brings the ACK again");
    assert.deepEqual(await received(2), [oru("same"), oru("same")]);
  });

  await t.step("closes a sender that stalls inside a large frame, which others may wait for", async () => {
    const port = await listen("impatient", { timeout: "300ms" });
    using stalled = rawSender(port);
    stalled.write(latin1(`\x0b${oru("stalled", "x".repeat(100_000))}`));
    await untilLeftOut("impatient", "unfinished_frame", 1);
    await until("it is hung up on", () => stalled.socket.destroyed);
  });

  await t.step("dials a device that listens, again after each hang-up, and says when it is turned away", async () => {
    const answers: string[] = [];
    let isOpen = false;
    await using device = await startTcp(async (socket) => {
      if (isOpen && answers.length >= 2) return;
      if (isOpen) answers.push(await senderOn(socket).ask(oru(`d${answers.length}`)));
      socket.end();
    });
    await add(agent, "dialled", "mllp-source", { url: `127.0.0.1:${device.port}` });
    await untilState(agent, "dialled", "failing", /hangs up at once/);
    isOpen = true;
    assert.deepEqual(await received(2), [oru("d0"), oru("d1")]);
    await until("both are answered", () => answers[1]?.endsWith("MSA|AA|d1\r"));
    await untilState(agent, "dialled", "running");
    await agent.run(["integration", "remove", "dialled"]);
  });

  await t.step("listens with TLS, admits only its CA's senders, and outlasts a renewal in two steps", async () => {
    const ca = makeCa();
    const cert_file = join(lab.dir, "cert.pem");
    const ca_file = join(lab.dir, "ca.pem");
    const putKey = ({ keyPem }: TestCertificate) => agent.run(["credential", "put", "mllp-key"], { stdin: keyPem });
    const [first, renewed] = [makeLeaf(ca), makeLeaf(ca)];
    Deno.writeTextFileSync(cert_file, first.certPem);
    Deno.writeTextFileSync(ca_file, ca.certPem);
    await putKey(first);
    const port = await listen("secure", { cert_file, ca_file, key: "mllp-key" });
    const dial = (own?: TestCertificate) =>
      senderOn(connect({ host: "127.0.0.1", port, ca: ca.certPem, cert: own?.certPem, key: own?.keyPem }));
    const device = makeClientCertificate("device", ca);
    const untilServed = ({ der }: TestCertificate) =>
      until("the certificate is served", async () => {
        using sender = dial(device);
        sender.write(framed(oru("tls")));
        await until("it is answered or cut", () => sender.acks()[0] || sender.socket.destroyed);
        // deno-lint-ignore no-explicit-any
        return sender.acks()[0]?.includes("MSA|AA|tls") && der.equals((sender.socket as any).getPeerCertificate().raw);
      });

    for (
      const own of [
        undefined,
        makeClientCertificate("device", makeCa()),
        makeV1Certificate(makeCa()),
        makeV1Certificate(ca),
      ]
    ) {
      using stranger = dial(own);
      stranger.write(framed(oru("stranger")));
      await until("it is hung up on", () => stranger.socket.destroyed);
      assert.deepEqual(stranger.acks(), []);
    }
    await untilServed(first);
    assert.deepEqual(await received(1), [oru("tls")]);
    await putKey(renewed);
    await untilState(agent, "secure", "failing", /does not belong.*keeps the certificates/);
    await untilServed(first);
    Deno.writeTextFileSync(cert_file, renewed.certPem);
    await untilServed(renewed);
    await untilState(agent, "secure", "running");
  });

  await t.step("refuses settings that do not go together", async () => {
    const refusals: [Record<string, string>, RegExp][] = [
      [{ url: "127.0.0.1:1", listen: "127.0.0.1:2" }, /either listens or dials/],
      [{ ca_file: "ca.pem" }, /needs both of the settings cert_file and key/],
    ];
    for (const [settings, error] of refusals) {
      const { stderr } = await agent.try(["integration", "add", "bad", "--type", "mllp-source", ...setArgs(settings)]);
      assert.match(stderr, error);
    }
  });

  await t.step("holds a thousand idle devices and many large frames at once in bounded memory", async () => {
    const peakMb = () =>
      Number(/VmHWM:\s*(\d+)/.exec(Deno.readTextFileSync(`/proc/${agent.process.pid}/status`))![1]) / 1024;
    const beforeMb = peakMb();
    using all = new DisposableStack();
    const devices = Array.from({ length: 1000 }, () => all.use(rawSender(port)));
    // Most are refused once they are read, which takes the same memory and less time.
    const stored = framed(oru("large", "x".repeat(1_500_000)));
    const refused = framed("x".repeat(1_500_000));
    const large = devices.slice(-100);
    large.forEach((device, index) => device.write(index % 10 === 0 ? stored : refused));
    assert.match(await devices[0]!.ask(oru("small")), /MSA\|AA\|small/);
    await until("all are answered", () => large.every(({ acks }) => acks().length === 1), 120_000);
    assert.equal(large.filter(({ acks }) => acks()[0]!.includes("MSA|AA|large")).length, 10);
    assert(!devices.some(({ socket }) => socket.destroyed));
    assert(peakMb() - beforeMb < 80, `150 MB of frames took ${peakMb() - beforeMb} MB`);
    await agent.stop();
  });
});
