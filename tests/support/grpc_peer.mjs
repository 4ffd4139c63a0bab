// One end of the tunnel on @grpc/grpc-js, under Node, knowing only the contract without extensions.
// Driven by grpc_peer.ts: commands come on stdin and events leave on stdout, each a line of JSON.
import { Buffer } from "node:buffer";
import process from "node:process";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";

const CONTRACT = fileURLToPath(new URL("../fixtures/tunnel.proto", import.meta.url));
const definition = loadSync(CONTRACT, { keepCase: true, longs: Number, enums: String, bytes: String, oneofs: true });
const { Open } = definition["stowline.tunnel.v1.TunnelService"];
// Bytes go out as they are, so that a test can send a frame that is not an envelope.
const orRaw = (serialize) => (frame) => Buffer.isBuffer(frame) ? frame : serialize(frame);
const service = {
  Open: { ...Open, requestSerialize: orRaw(Open.requestSerialize), responseSerialize: orRaw(Open.responseSerialize) },
};

let options, server, client, stream;
let streams = 0;
const tries = new Map();
const emit = (event) => process.stdout.write(`${JSON.stringify(event)}\n`);
const buffer = (pem) => pem ? Buffer.from(pem) : null;
const channelOptions = () => ({
  "grpc.max_receive_message_length": options.realLimitBytes ?? 4 * 1024 * 1024,
  "grpc.enable_http_proxy": 0,
  ...options.gzip && { "grpc.default_compression_algorithm": grpc.compressionAlgorithms.gzip },
});

function answerFor({ message_id, message_type }) {
  const script = options.acks?.[message_type] ?? options.acks?.["*"] ?? ["accept"];
  const earlier = tries.get(message_id) ?? 0;
  tries.set(message_id, earlier + 1);
  const step = script[Math.min(earlier, script.length - 1)];
  return step === "ignore" ? undefined : { message_id, ...step === "accept" ? { status: "ASAccepted" } : step };
}

function serve(call) {
  const number = ++streams;
  stream = call;
  call.on("error", () => {});
  call.on("data", (frame) => {
    emit({ event: "frame", stream: number, frame });
    const ack = frame.control ? undefined : answerFor(frame);
    if (ack) call.write({ ack });
    if (options.heartbeats === false) return;
    if (frame.ping) call.write({ pong: frame.ping });
    if (frame.heartbeat && server) {
      const server_time = { seconds: Math.floor(Date.now() / 1000) };
      call.write({ heartbeat: { server_time, max_message_bytes: options.statedLimitBytes ?? 0 } });
    }
  });
  return number;
}

const commands = {
  configure: (change) => options = { ...options, ...change },
  listen({ port, certPem, keyPem }) {
    server = new grpc.Server(channelOptions());
    server.addService(service, {
      Open(call) {
        const headers = call.metadata.getMap();
        if (options.token && headers.authorization !== `Bearer ${options.token}`) {
          emit({ event: "refused", headers });
          return call.emit("error", { code: grpc.status.UNAUTHENTICATED, details: "Unknown token." });
        }
        const number = serve(call);
        emit({ event: "open", stream: number, headers });
        call.on("end", () => call.end());
        call.on("close", () => emit({ event: "end", stream: number }));
      },
    });
    const credentials = certPem
      ? grpc.ServerCredentials.createSsl(null, [{ cert_chain: buffer(certPem), private_key: buffer(keyPem) }])
      : grpc.ServerCredentials.createInsecure();
    server.bindAsync(`127.0.0.1:${port}`, credentials, (error) => {
      if (error) throw error;
      emit({ event: "listening" });
    });
  },
  dial({ port, plaintext, caPem, certPem, keyPem }) {
    const credentials = plaintext
      ? grpc.credentials.createInsecure()
      : grpc.credentials.createSsl(buffer(caPem), buffer(keyPem), buffer(certPem), { rejectUnauthorized: !!caPem });
    const Client = grpc.makeGenericClientConstructor(service, "TunnelService");
    const ownConnection = { "grpc.use_local_subchannel_pool": 1, "grpc.ssl_target_name_override": "localhost" };
    client = new Client(`127.0.0.1:${port}`, credentials, { ...channelOptions(), ...ownConnection });
    const metadata = new grpc.Metadata();
    if (options.token) metadata.set("authorization", `Bearer ${options.token}`);
    const number = serve(client.Open(metadata));
    stream.on("metadata", () => emit({ event: "open", stream: number }));
    stream.on("status", ({ code, details }) => emit({ event: "end", stream: number, code, details }));
    if (options.heartbeats !== false) stream.write({ heartbeat: { agent_version: "grpc-js" } });
  },
  send: (frame) => stream.write(frame),
  sendRaw: (base64) => stream.write(Buffer.from(base64, "base64")),
  endStream: () => stream.end(),
  closeChannel() {
    if (server) return server.tryShutdown(() => emit({ event: "closed" }));
    client.close();
    emit({ event: "closed" });
  },
};

createInterface({ input: process.stdin })
  .on("line", (line) => {
    const [name, argument] = JSON.parse(line);
    commands[name](argument);
  })
  .on("close", () => process.exit(0));
