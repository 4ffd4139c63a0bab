import type { Packet } from "mqtt-packet";
import { sleep } from "../../base/time/clock.ts";
import { hasCode, StowlineError } from "../../base/errors.ts";
import type { IntegrationSetup, Source, SourceContext } from "../contract.ts";
import { usersOfSession } from "./broker.ts";
import { isPublication, type Publication } from "./packets.ts";
import { messageOf } from "./properties.ts";
import { disconnectProblem } from "./reason_codes.ts";
import { PublicationFilter } from "./selection.ts";
import { type MqttSession, openSession, RECEIVE_MAXIMUM, testBroker } from "./session.ts";
import { SessionNote } from "./session_note.ts";
import { Subscriptions } from "./subscriptions.ts";

/** After so much silence, the broker has no more retained messages to send. */
const CAUGHT_UP_AFTER_MS = 5000;
const UNSUBSCRIBE_WAIT_MS = 3000;

/** An `mqtt-source`, which subscribes at QoS 1 and sends PUBACK once a message is on disk. */
export function create(setup: IntegrationSetup): Source {
  return {
    test: (signal) => testBroker(setup, signal),
    async run(context): Promise<void> {
      const note = new SessionNote(setup);
      try {
        await new Receiver(setup, context, await openSession(setup, context.signal), note).run();
      } finally {
        if (context.signal.aborted && usersOfSession(setup).length === 0) await unsubscribeAll(setup, note);
      }
    },
  };
}

/** Stores what one connection brings. All that arrives during one commit shares the next. */
class Receiver {
  readonly #subscriptions: Subscriptions;
  readonly #selection: PublicationFilter;

  constructor(
    private readonly setup: IntegrationSetup,
    private readonly context: SourceContext,
    private readonly session: MqttSession,
    private readonly note: SessionNote,
  ) {
    this.#subscriptions = new Subscriptions(setup, session, note);
    this.#selection = new PublicationFilter(setup, session.version, this.#subscriptions, note);
  }

  async run(): Promise<void> {
    const { session, context } = this;
    try {
      await this.#subscriptions.request();
      while (!context.signal.aborted) await this.#handle(await this.#unlessStopped(() => this.#read()));
    } finally {
      await session.disconnect();
      const unread = await session.connection.read(Infinity).catch((): Packet[] => []);
      this.#countLost(unread.filter(isPublication));
      await this.note.save();
    }
  }

  /** The next packets, or none after a silence that ends the catching up. */
  async #read(): Promise<Packet[]> {
    const { connection, timeoutMs } = this.session;
    if (this.#subscriptions.isAnswered) {
      return await connection.read(RECEIVE_MAXIMUM, this.#selection.isCatchingUp ? CAUGHT_UP_AFTER_MS : Infinity);
    }
    const cancelDeadline = connection.deadline(timeoutMs, "answer the subscription");
    return await connection.read(RECEIVE_MAXIMUM).finally(cancelDeadline);
  }

  async #handle(packets: readonly Packet[]): Promise<void> {
    const subscriptions = this.#subscriptions;
    let isCaughtUp = packets.length === 0;
    let hasAnswer = false;
    for (const packet of packets) {
      if (subscriptions.takeAnswer(packet)) hasAnswer = true;
      // The retained messages were queued before it.
      else if (isPublication(packet) && !packet.retain && subscriptions.isAnswered) isCaughtUp ||= packet.qos > 0;
    }
    if (hasAnswer && subscriptions.isAnswered) {
      this.context.ready();
      this.context.trouble(subscriptions.problem);
    }
    await this.#take(packets.filter(isPublication));
    const { label, signal } = this.session.connection;
    if (isCaughtUp && this.#selection.isCatchingUp && !signal.aborted) {
      this.#selection.endCatchingUp();
      subscriptions.markCaughtUp();
      await this.note.save();
    }
    const disconnect = packets.find((packet) => packet.cmd === "disconnect");
    if (disconnect) throw new StowlineError("network", disconnectProblem(label, disconnect.reasonCode ?? 0));
  }

  async #take(arrived: readonly Publication[]): Promise<void> {
    // After a failure only QoS 0 is stored. The broker sends again what it has had no PUBACK for.
    const publications = arrived.filter(({ qos }) => qos === 0 || !this.session.connection.signal.aborted);
    const wanted = new Set(publications.filter((publication) => this.#isWanted(publication)));
    try {
      await this.#store([...wanted], this.context.store);
    } catch {
      return await this.#takeSingly(publications, wanted);
    }
    await this.#acknowledge(publications);
  }

  /** One at a time, so that the store takes what it has room for. */
  async #takeSingly(publications: readonly Publication[], wanted: Set<Publication>): Promise<void> {
    try {
      for (const publication of publications) {
        if (wanted.has(publication)) await this.#storePatiently(publication);
        wanted.delete(publication);
        await this.#acknowledge([publication]);
      }
    } finally {
      this.#countLost([...wanted]);
    }
  }

  async #storePatiently(publication: Publication): Promise<void> {
    const { context, setup, session: { connection } } = this;
    try {
      await this.#store([publication], context.store).catch(() =>
        this.#unlessStopped(() => this.#store([publication], (one) => context.storePatiently(one, connection.signal)))
      );
    } catch (error) {
      if (!hasCode(error, "too_large")) throw error;
      if (publication.userProperties.length > 0) {
        // They may be what exceeds the limit on metadata, and the payload matters more.
        await this.#storePatiently({ ...publication, userProperties: [] });
        return setup.leaveOut("user_properties");
      }
      if (publication.qos === 0) return setup.leaveOut("too_large");
      // Unacknowledged, it stays at the broker. To connect again would only bring it back.
      context.trouble(`A message from ${connection.label} holds up those behind it. ${error.message}`);
      await this.#unlessStopped(() => sleep(setup.host.clock, Infinity, connection.signal));
      throw error;
    }
  }

  async #store(publications: readonly Publication[], store: SourceContext["store"]): Promise<void> {
    if (publications.length === 0) return;
    const contentType = this.setup.values.optional("content_type");
    await this.note.beforeStoring(publications);
    await store(publications.map((publication) => messageOf(publication, contentType)));
    this.note.afterStoring(publications);
  }

  async #acknowledge(publications: readonly Publication[]): Promise<void> {
    const acks = publications.filter(({ qos }) => qos > 0).map(({ messageId }): Packet => ({
      cmd: "puback",
      messageId,
    }));
    // A failed connection shows at the next read, after what came before the failure.
    await this.session.send(...acks).catch(() => {});
  }

  #isWanted(publication: Publication): boolean {
    const cause = this.#selection.causeToLeaveOut(publication);
    if (cause) this.setup.leaveOut(cause);
    return !cause;
  }

  /** Counts, of publications that will not be stored, those that the broker does not send again. */
  #countLost(publications: readonly Publication[]): void {
    this.setup.leaveOut("qos_0_not_stored", publications.filter(({ qos }) => qos === 0).length);
  }

  /** A stop ends a wait at once. It does not come between a commit and its PUBACK, which would cause a repeat. */
  async #unlessStopped<T>(wait: () => Promise<T>): Promise<T> {
    using _closing = this.session.connection.closeOn(this.context.signal);
    return await wait();
  }
}

/** Empties a session that no integration uses any more, which would otherwise go on taking its share of a group. */
async function unsubscribeAll(setup: IntegrationSetup, note: SessionNote): Promise<void> {
  if (note.filters.length === 0) return;
  const { clock, log } = setup.host;
  const timeout = new AbortController();
  const cancel = clock.after(UNSUBSCRIBE_WAIT_MS, () => timeout.abort());
  try {
    const session = await openSession(setup, timeout.signal);
    using _closing = session.connection.closeOn(timeout.signal);
    await session.send({ cmd: "unsubscribe", messageId: 1, unsubscriptions: note.filters });
    let packets: Packet[] = [];
    while (!packets.some(({ cmd }) => cmd === "unsuback")) packets = await session.connection.read(RECEIVE_MAXIMUM);
    await session.disconnect();
    await note.remove();
  } catch {
    log.warn("could not end the subscriptions of an MQTT session that is no longer used", { integration: setup.name });
  } finally {
    cancel();
  }
}
