import { serialize } from "pg-protocol";
import type { Statement } from "../../../store/sql.ts";
import { type Execution, type PipelineEnd, type Prepared, readAnswers } from "./answers.ts";
import { type Exchange, Turn } from "./exchange.ts";
import type { Exchanges, ServerLink } from "./server_link.ts";
import { encodeValue, oidOf, type SqlValue } from "./values.ts";

// Longer than the server lets a statement run. The worker notices a silent server sooner.
const ANSWER_TIMEOUT_MS = 30_000;

/** How many rows to return, and under which name to keep the rest. */
export interface Portal {
  readonly rows?: number;
  readonly portal?: string;
}

/** One connection, as the main thread uses it: statements are added, and then sent together for one round trip. */
export class Pipeline {
  /** In all, since the process began. */
  sentBytes = 0;
  #exchange: Exchange | undefined;
  #prepared = new Map<string, Prepared>();
  #executions: Execution[] = [];
  #nameCount = 0;
  #isPosted = false;

  constructor(
    private readonly link: ServerLink,
    private readonly side: keyof Exchanges,
    private readonly translate: (text: string) => string,
  ) {}

  /** Stands for the connection in use. What a session holds on the server goes with it. */
  get connection(): object | undefined {
    return this.link.exchanges?.[this.side];
  }

  /** How much is waiting to be sent. */
  get unsentBytes(): number {
    return this.#executions.length > 0 ? this.#exchange!.length : 0;
  }

  /** The execution has its result once `receive` has returned. */
  add(statement: Statement, args: readonly SqlValue[] = [], limit: Portal = {}): Execution {
    const values = args.map(encodeValue);
    const exchange = this.#open();
    const prepared = this.#prepared.get(statement.text) ?? this.#prepare(statement, exchange);
    exchange.append(serialize.bind({ statement: prepared.name, portal: limit.portal, values, binary: true }));
    return this.#execute(prepared, limit, exchange);
  }

  /** Asks for more rows of an execution that has a portal. */
  resume({ prepared }: Execution, limit: Portal): Execution {
    return this.#execute(prepared, limit, this.#open());
  }

  send(): void {
    this.#exchange!.append(serialize.sync());
    this.sentBytes += this.#exchange!.length;
    this.#exchange!.handTo("worker");
  }

  /** Sends what cannot fail and returns nothing. Its answer is waited for only before the next statement. */
  post(): void {
    this.send();
    this.#isPosted = true;
  }

  /** Waits this long for the answer to what was sent. False if it has not come. */
  isAnswered(withinMs: number): boolean {
    return this.#exchange!.waitForWorker(withinMs);
  }

  /** Resolves once the answer is there, or the connection is lost. */
  untilAnswered(): Promise<void> {
    return this.#exchange!.turnEnds(Turn.worker);
  }

  /** Blocks until the answer is there. Throws `unavailable` if the connection is lost. */
  receive(timeoutMs = ANSWER_TIMEOUT_MS): PipelineEnd {
    const exchange = this.#exchange!;
    const executions = this.#executions.splice(0);
    if (!this.isAnswered(timeoutMs)) throw this.link.giveUp(`${this.link.host} does not answer.`);
    if (exchange !== this.connection) throw this.link.awayError();
    if (exchange.turn === Turn.broken) throw this.link.giveUp(`The connection to ${this.link.host} was lost.`);
    const end = readAnswers(exchange.content.slice(), executions);
    if (!end.failure) return end;
    for (const { prepared } of executions) if (!prepared.fields) this.#prepared.delete(prepared.statement.text);
    return end;
  }

  /** One round trip, which throws what failed. */
  flush(): void {
    this.send();
    const { failure } = this.receive();
    if (failure) throw failure.error;
  }

  #open(): Exchange {
    const exchange = this.link.exchanges?.[this.side];
    if (!exchange) throw this.link.awayError();
    if (exchange !== this.#exchange) {
      this.#exchange = exchange;
      this.#prepared = new Map();
      this.#executions = [];
    } else if (this.#isPosted) {
      this.receive();
    }
    this.#isPosted = false;
    if (this.#executions.length === 0) exchange.clear();
    return exchange;
  }

  #prepare(statement: Statement, exchange: Exchange): Prepared {
    const name = `s${++this.#nameCount}`;
    exchange.append(
      serialize.parse({ name, text: this.translate(statement.text), types: statement.params.map(oidOf) }),
    );
    exchange.append(serialize.describe({ type: "S", name }));
    const prepared = { name, statement };
    this.#prepared.set(statement.text, prepared);
    return prepared;
  }

  #execute(prepared: Prepared, limit: Portal, exchange: Exchange): Execution {
    exchange.append(serialize.execute(limit));
    const execution = { prepared, rows: [], count: 0, hasMore: false };
    this.#executions.push(execution);
    return execution;
  }
}
