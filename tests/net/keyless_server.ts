/**
 * Just enough of a TLS 1.2 server to present any bytes as its certificates, without their key. No real server will do
 * that, and a client that checks the handshake's signature never finishes with this one.
 */
import { Buffer } from "node:buffer";
import { createCipheriv, createECDH, createHash, createHmac, randomBytes } from "node:crypto";
import net, { type Socket } from "node:net";
import { listen, type Listening } from "./servers.ts";

export interface Visit {
  /** The client went along with the false signature. */
  finished: boolean;
  applicationBytes: number;
}

export interface KeylessServer extends Listening {
  /** Presents `chain` to the next client, and resolves when that client has left. */
  present(chain: readonly Buffer[]): Promise<Visit>;
}

const CHANGE_CIPHER = 20;
const HANDSHAKE = 22;
const APPLICATION = 23;

export async function startKeylessServer(): Promise<KeylessServer> {
  const listening = await listen(net.createServer({ noDelay: true }));
  const present = (chain: readonly Buffer[]): Promise<Visit> =>
    new Promise((resolve) => listening.server.once("connection", (socket) => serve(socket, chain, resolve)));
  return { ...listening, present };
}

function serve(socket: Socket, chain: readonly Buffer[], onLeave: (visit: Visit) => void): void {
  const visit: Visit = { finished: false, applicationBytes: 0 };
  const steps = handshake(socket, chain, visit);
  steps.next();
  let pending = Buffer.alloc(0);
  socket.on("close", () => onLeave(visit)).on("data", (chunk: Buffer) => {
    pending = Buffer.concat([pending, chunk]);
    while (pending.length >= 5 && pending.length >= 5 + pending.readUInt16BE(3)) {
      const body = pending.subarray(5, 5 + pending.readUInt16BE(3));
      if (pending[0] === HANDSHAKE) steps.next(body);
      if (pending[0] === APPLICATION) visit.applicationBytes += body.length;
      pending = pending.subarray(5 + body.length);
    }
  });
}

/** ECDHE-ECDSA-AES128-GCM-SHA256, as in RFC 5246. Each `yield` takes the client's next handshake message. */
function* handshake(socket: Socket, chain: readonly Buffer[], visit: Visit): Generator<void, void, Buffer> {
  const clientHello = yield;
  const [clientRandom, serverRandom] = [clientHello.subarray(6, 38), randomBytes(32)];
  const exchange = createECDH("prime256v1");
  const flight = join(
    message(2, join("0303", serverRandom, "00c02b00")),
    message(11, sized(3, join(...chain.map((certificate) => sized(3, certificate))))),
    message(12, join("030017", sized(1, exchange.generateKeys()), "0403", sized(2, join("3006020101020101")))),
    message(14, join()),
  );
  socket.write(record(HANDSHAKE, flight));

  const keyExchange = yield;
  const master = expand(
    exchange.computeSecret(keyExchange.subarray(5)),
    "master secret",
    join(clientRandom, serverRandom),
  );
  const keys = expand(master, "key expansion", join(serverRandom, clientRandom));
  const finished = (side: string, transcript: Buffer): Buffer =>
    message(20, expand(master, `${side} finished`, createHash("sha256").update(transcript).digest()).subarray(0, 12));

  yield;
  visit.finished = true;
  const transcript = join(clientHello, flight, keyExchange);
  const sequence = Buffer.alloc(8);
  const cipher = createCipheriv("aes-128-gcm", keys.subarray(16, 32), join(keys.subarray(36, 40), sequence));
  cipher.setAAD(join(sequence, "1603030010"));
  const sealed = join(
    cipher.update(finished("server", join(transcript, finished("client", transcript)))),
    cipher.final(),
  );
  socket.write(join(record(CHANGE_CIPHER, join("01")), record(HANDSHAKE, join(sequence, sealed, cipher.getAuthTag()))));
}

/** The first 48 bytes of the protocol's key expansion. */
function expand(secret: Buffer, label: string, seed: Buffer): Buffer {
  const mac = (...parts: Buffer[]): Buffer => createHmac("sha256", secret).update(join(...parts)).digest();
  const input = join(Buffer.from(label), seed);
  return join(mac(mac(input), input), mac(mac(mac(input)), input)).subarray(0, 48);
}

function record(type: number, body: Buffer): Buffer {
  return join(Buffer.from([type, 3, 3]), sized(2, body));
}

function message(type: number, body: Buffer): Buffer {
  return join(Buffer.from([type]), sized(3, body));
}

function sized(lengthBytes: number, body: Buffer): Buffer {
  return join(body.length.toString(16).padStart(lengthBytes * 2, "0"), body);
}

function join(...parts: (Buffer | string)[]): Buffer {
  return Buffer.concat(parts.map((part) => typeof part === "string" ? Buffer.from(part, "hex") : part));
}
