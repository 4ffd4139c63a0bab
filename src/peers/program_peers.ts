import { messageOf, StowlineError } from "../base/errors.ts";
import { isSameName } from "../base/text/names.ts";
import type { Cancel } from "../base/time/clock.ts";
import { type NewPeer, normalizePeer, type Peer, type PeerResolver } from "./peer.ts";

/** An embedding program's own source of peers. `IdentityProvider` in `embed.ts` describes it. */
export interface ProgramIdentities {
  resolveFromToken?(token: string): NewPeer | undefined;
  resolveFromFingerprint?(fingerprint: string): NewPeer | undefined;
  list?(): Iterable<NewPeer>;
  onChange?(listener: () => void): Cancel;
}

/** A program's peers, checked like the node's own. A provider that fails is `unavailable`: it has refused nobody. */
export class ProgramPeers implements PeerResolver {
  constructor(private readonly provider: ProgramIdentities) {
    if (provider.resolveFromToken || provider.resolveFromFingerprint) return;
    throw new TypeError("An identityProvider needs resolveFromToken, resolveFromFingerprint or both.");
  }

  resolveFromToken(token: string): Peer | undefined {
    return token === "" ? undefined : resolve(() => this.provider.resolveFromToken?.(token));
  }

  resolveFromFingerprint(fingerprint: string): Peer | undefined {
    return resolve(() => this.provider.resolveFromFingerprint?.(fingerprint));
  }

  find(peerId: string): Peer | undefined {
    return ask(() => {
      for (const peer of this.provider.list?.() ?? []) if (isSameName(peer.peer_id, peerId)) return normalizePeer(peer);
    });
  }

  list(): readonly Peer[] {
    return ask(() => Array.from(this.provider.list?.() ?? [], normalizePeer));
  }

  onChange(listener: () => void): Cancel {
    return this.provider.onChange?.(listener) ?? (() => {});
  }
}

function resolve(lookUp: () => NewPeer | undefined): Peer | undefined {
  return ask(() => {
    const answer = lookUp();
    if (answer instanceof Promise) {
      answer.catch(() => {});
      throw new StowlineError("invalid_request", "It must answer at once, and not with a promise.");
    }
    const peer = answer ? normalizePeer(answer) : undefined;
    return peer?.enabled ? peer : undefined;
  });
}

function ask<T>(question: () => T): T {
  try {
    return question();
  } catch (cause) {
    // A stranger may read this, and the program's own error could quote a token.
    const why = cause instanceof StowlineError ? messageOf(cause) : "It threw an error.";
    throw new StowlineError("unavailable", `The program's identity provider failed. ${why}`, { cause });
  }
}
