import type { Cancel } from "../../base/time/clock.ts";
import { StowlineError } from "../../base/errors.ts";
import { Listeners } from "../../base/listeners.ts";
import { quote } from "../../base/text/text.ts";
import { Throttle } from "../../base/time/throttle.ts";
import { bearerToken, hasScope, mayUse, type Peer, type ResourceKind, type Scope } from "../../peers/peer.ts";
import type { ApiDeps } from "./deps.ts";
import type { Caller } from "../server/handler.ts";
import type { RequestHead } from "../server/head.ts";
import { tooManyRequests } from "../server/responses.ts";

/** A request that outlasts a moment, and has to end when its caller's rights change or the node shuts down. */
export interface LongRequest extends Disposable {
  /** Aborts when the request has to end. It also aborts on disposal, which lets go of whatever still reads the request. */
  readonly signal: AbortSignal;
  /** The caller as it is now. Throws if it is no longer let in. */
  recheck(): Peer;
}

/** Decides who is calling, and whether they may. */
export class AccessControl {
  readonly #throttle: Throttle;
  readonly #reviews = new Listeners();
  #longRequests = 0;

  constructor(private readonly deps: Pick<ApiDeps, "peers" | "clock" | "log" | "limits" | "closing">) {
    this.#throttle = new Throttle(deps.clock, deps.limits.failed_logins_per_minute);
    const unwatch: Cancel = deps.peers.onChange(() => this.#reviews.emit());
    deps.closing.addEventListener("abort", () => {
      unwatch();
      this.#reviews.emit();
    });
  }

  /** The peer that sent this request. Throws unless it has one of the scopes. */
  admit(request: RequestHead, { address }: Caller, scopes: readonly Scope[]): Peer {
    const peer = this.deps.peers.resolveFromToken(tokenOf(request));
    return peer ? withScope(peer, scopes) : this.#refuse(address);
  }

  /** Admits a long poll or a stream, and watches its rights until it is disposed of. */
  admitLong(request: RequestHead, caller: Caller, scopes: readonly Scope[]): LongRequest {
    const { peers, closing, limits } = this.deps;
    const token = tokenOf(request);
    const rights = (peer: Peer | undefined): string => JSON.stringify([peer?.peer_id, peer?.scopes, peer?.resources]);
    const admitted = rights(this.admit(request, caller, scopes));
    // A stream has had its response, so the count of requests under way no longer bounds it.
    if (this.#longRequests >= limits.max_requests) throw tooManyRequests();
    const ended = new AbortController();
    const review = (): void => {
      if (closing.aborted || rights(peers.resolveFromToken(token)) !== admitted) ended.abort(null);
    };
    review();
    const recheck = (): Peer => {
      const peer = peers.resolveFromToken(token);
      if (peer) return withScope(peer, scopes);
      throw new StowlineError("unauthorized", "This token was disabled, removed or replaced. Ask for a new one.");
    };
    const held = new DisposableStack();
    held.defer(this.#reviews.add(review));
    this.#longRequests++;
    held.defer(() => {
      this.#longRequests--;
      ended.abort(null);
    });
    return { signal: ended.signal, recheck, [Symbol.dispose]: () => held.dispose() };
  }

  // A good token is never throttled: every local program has the same address.
  #refuse(address: string): never {
    if (this.#throttle.isBlocked(address)) {
      throw new StowlineError(
        "too_many_requests",
        "Too many failed logins from this address. Check the token, and wait.",
      );
    }
    if (this.#throttle.fail(address) === 1) this.deps.log.warn("refused a request without a valid token", { address });
    throw new StowlineError(
      "unauthorized",
      "Send `Authorization: Bearer TOKEN`, with a token from `stowline peer add`.",
    );
  }
}

/** Returns the name if the peer's resources allow it, and throws if not. */
export function checkResource(peer: Peer, kind: ResourceKind, name: string): string {
  if (mayUse(peer, kind, name)) return name;
  throw new StowlineError(
    "forbidden",
    `Peer ${peer.peer_id} may not use ${kind} ${quote(name)}. Add it to its resources.`,
  );
}

/** The name under which a caller is audited, and owns its idempotency keys. */
export function actorOf(peer: Peer): string {
  return `peer:${peer.peer_id}`;
}

function tokenOf({ headers }: RequestHead): string {
  return bearerToken(headers.get("authorization")) ?? "";
}

function withScope(peer: Peer, scopes: readonly Scope[]): Peer {
  if (scopes.some((scope) => hasScope(peer, scope))) return peer;
  const advice = "Grant it with `stowline peer update`.";
  throw new StowlineError("forbidden", `Peer ${peer.peer_id} lacks the scope ${scopes.join(" or ")}. ${advice}`);
}
