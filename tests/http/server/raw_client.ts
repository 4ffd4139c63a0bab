import { once } from "node:events";
import { connect } from "node:net";
import { connect as connectTls } from "node:tls";
import { until } from "../../support/wait.ts";

/** A connection that sends whatever it is told to, as Latin-1, and keeps all that comes back. With `ca`, it uses TLS. */
export async function rawClient(port: number, ca?: string) {
  const options = { host: "127.0.0.1", port, noDelay: true, allowHalfOpen: true };
  const socket = ca ? connectTls({ ...options, ca, servername: "localhost" }) : connect(options);
  let text = "";
  socket.setEncoding("utf8").on("data", (more) => text += more).on("error", () => {});
  let hasEnded = false;
  for (const event of ["end", "close"]) socket.on(event, () => hasEnded = true);
  await once(socket, ca ? "secureConnect" : "connect");
  const statuses = () => [...text.matchAll(/HTTP\/1\.1 (\d{3}) [\w ]+\r\n/g)].map((match) => Number(match[1]));
  return {
    socket,
    ended: () => until("the server has closed the connection", () => hasEnded),
    statuses,
    text: () => text,
    write: (bytes: string) => new Promise((resolve) => socket.write(bytes, "latin1", resolve)),
    /** The statuses so far, once there are this many. */
    async answered(count: number) {
      await until(`${count} answers`, () => statuses().length >= count);
      return statuses();
    },
    [Symbol.dispose]: () => void socket.destroy(),
  };
}
