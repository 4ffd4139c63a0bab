// A site's end of a remote act: check `[remote]`, audit, act, and answer.
import * as v from "valibot";
import type { AuditLog } from "../audit/audit_log.ts";
import { messageOf, StowlineError } from "../base/errors.ts";
import { HUB } from "../base/message/delivery.ts";
import { ANSWERS } from "../base/message/own_channels.ts";
import { quote } from "../base/text/text.ts";
import type { RemotePermission } from "../config/remote.ts";
import type { Config } from "../config/schema.ts";
import type { OwnChannels } from "../messages/own/own_channels.ts";
import type { OwnMessage } from "../messages/own/own_message.ts";
import { ACT_REQUEST, type ActRequest, decodeAct, encodeAct, LATE_ANSWER_MS } from "../sites/act_messages.ts";
import { refusalOf } from "./permission.ts";

/** One thing that a hub can ask for. `Node` is what it needs of the site. */
export interface RemoteAct<Node> {
  readonly permission: RemotePermission;
  /** Returns the answer's JSON. `args` is the hub's word, for `argsOf`. `actor` is for further audit entries. */
  run(node: Node, args: unknown, actor: string): unknown;
}

/** What decides whether a site lets its hub act, and where that is recorded. */
export interface RemoteGate {
  readonly config: Pick<Config, "path" | "remote">;
  readonly audit: Pick<AuditLog, "append">;
}

/**
 * Audits a hub's request as `remote.ACT`, allowed or not. Returns the actor for further entries, such as
 * `hub:cli:alice`, or throws the refusal that names the line to add.
 */
async function admitAct(
  { config, audit }: RemoteGate,
  permission: RemotePermission,
  { act, actor: asker, detail }: ActRequest,
): Promise<string> {
  const refusal = refusalOf(config, permission);
  const actor = `${HUB}:${asker}`;
  await audit.append({ actor, action: `remote.${act}`, subject: permission, after: { allowed: !refusal, detail } });
  if (refusal) throw refusal;
  return actor;
}

/** An act's arguments, checked. */
export function argsOf<T>(schema: v.GenericSchema<unknown, T>, args: unknown): T {
  const { success, output } = v.safeParse(schema, args);
  if (success) return output;
  throw new StowlineError("invalid_request", "The site cannot read this request. Run the same release on both sides.");
}

/** Does what one message of the hub asks, and queues the result or the error as its answer. */
export async function answerHub<Node extends RemoteGate>(
  message: OwnMessage,
  acts: Readonly<Record<string, RemoteAct<Node>>>,
  node: Node,
  own: Pick<OwnChannels, "send">,
): Promise<void> {
  let payload: Uint8Array;
  try {
    const request = await decodeAct(ACT_REQUEST, message);
    const act = Object.hasOwn(acts, request.act) ? acts[request.act]! : unknownAct(request.act);
    const actor = await admitAct(node, act.permission, request);
    payload = encodeAct({ ok: true, result: await act.run(node, request.args, actor) });
  } catch (error) {
    const code = error instanceof StowlineError ? error.code : "unavailable";
    payload = encodeAct({ ok: false, code, detail: messageOf(error) });
  }
  await own.send({ peer: HUB, channel: ANSWERS, payload, correlationId: message.correlationId, ttlMs: LATE_ANSWER_MS });
}

function unknownAct(name: string): never {
  throw new StowlineError(
    "invalid_request",
    `The site cannot do ${quote(name)}. It runs an older release, or inside another program.`,
  );
}
