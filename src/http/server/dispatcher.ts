import { StowlineError } from "../../base/errors.ts";
import { sleep } from "../../base/time/clock.ts";
import { AnswerWriter } from "./answer_writer.ts";
import { RequestBody } from "./body.ts";
import { ArrivedBody, type BodySource } from "./body_source.ts";
import type { Exchange } from "./connection.ts";
import type { Caller, HttpDeps, RequestHandler } from "./handler.ts";
import { checkHead, lightHead, type RequestHead, toRequest } from "./head.ts";
import { MemoryBudget } from "./memory_budget.ts";
import type { WholeRequest } from "./plain_send.ts";
import { plainProblem, type PlainResponse, tooManyRequests, toProblem } from "./responses.ts";

const GRACE_MS = 5000;

/** Hands each request to the routes, with its body and its share of memory, and sees to it that it gets one answer. */
export class Dispatcher {
  readonly #budget: MemoryBudget;
  #active = 0;
  #stopping = false;
  #whenIdle = (): void => {};

  constructor(private readonly api: RequestHandler, private readonly scheme: string, private readonly deps: HttpDeps) {
    this.#budget = new MemoryBudget(deps.clock, deps.limits.body_timeout);
  }

  /** Answers a send from the short cut. It never rejects. */
  async answerWhole(request: WholeRequest, address: string, write: (answer: PlainResponse) => void): Promise<void> {
    const caller = this.#callerOf(request, new ArrivedBody(request.arrived), address);
    let answer: PlainResponse;
    this.#active++;
    try {
      this.#checkRunning();
      answer = await this.api.sendMessage(request, caller);
    } catch (error) {
      answer = this.#refusal(error);
    }
    caller.memory.close();
    write(answer);
    this.#finished();
  }

  /** Answers a request from `node:http`. It never rejects. */
  async answer(exchange: Exchange): Promise<void> {
    const { message, response, body } = exchange;
    const head = lightHead(message);
    const caller = this.#callerOf(head, body, message.socket.remoteAddress ?? "");
    const writer = new AnswerWriter(exchange, this.deps, () => caller.memory.bytes > 0 && this.#budget.isShort);
    this.#active++;
    response.once("close", () => this.#finished());
    try {
      this.#admit(exchange);
      if (message.method === "POST" && head.url.startsWith("/v1/messages?")) {
        await writer.writePlain(await this.api.sendMessage(head, caller));
      } else if (message.method === "POST" && head.url === "/v1/messages/batch") {
        await writer.writePlain(await this.api.sendBatch(head, caller));
      } else {
        await writer.write(await this.api.handle(toRequest(message, this.scheme, whenGone(exchange)), caller));
      }
    } catch (error) {
      if (response.headersSent) response.destroy();
      else await writer.writePlain(this.#refusal(error)).catch(() => response.destroy());
    }
    caller.memory.close();
  }

  /** Refuses new requests, and lets those under way finish, for a few seconds. */
  async stop(): Promise<void> {
    const idle = new AbortController();
    this.#stopping = true;
    this.#whenIdle = () => idle.abort();
    this.#budget.refuseWaiting();
    if (this.#active > 0) await sleep(this.deps.clock, GRACE_MS, idle.signal);
  }

  #callerOf({ headers }: RequestHead, source: BodySource, address: string): Caller {
    const memory = this.#budget.share();
    return { address, memory, body: new RequestBody(headers, source, memory, this.deps) };
  }

  /** After these refusals it is not certain where the next request starts, so they end the connection. */
  #admit({ message, response, isBeyondLimit }: Exchange): void {
    try {
      if (isBeyondLimit) throw tooManyRequests();
      checkHead(message);
    } catch (error) {
      response.shouldKeepAlive = false;
      throw error;
    }
    this.#checkRunning();
  }

  #checkRunning(): void {
    if (this.#stopping) throw new StowlineError("unavailable", "The node is shutting down. Try again when it is back.");
  }

  #refusal(error: unknown): PlainResponse {
    return plainProblem(toProblem(error, this.deps.log));
  }

  #finished(): void {
    this.#active--;
    if (this.#active === 0) this.#whenIdle();
  }
}

/** Aborts if the client goes before it has the whole answer. One that has only closed its own half looks the same. */
function whenGone({ message: { socket }, response }: Exchange): AbortSignal {
  const gone = new AbortController();
  const abort = (): void => gone.abort(null);
  if (socket.readableEnded) abort();
  socket.once("end", abort);
  response.once("close", () => {
    socket.off("end", abort);
    if (!response.writableFinished) abort();
  });
  return gone.signal;
}
