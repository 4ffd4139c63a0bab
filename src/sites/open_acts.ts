import type { AuditRecorder } from "../audit/audit_log.ts";
import { utf8 } from "../base/bytes/bytes.ts";
import { KvTable } from "../kv/kv_table.ts";
import type { Store } from "../store/open.ts";
import type { Reader, Transaction } from "../store/sql.ts";
import { type ActAnswer, type ActRequest, LATE_ANSWER_MS, MAX_DETAIL_LENGTH } from "./act_messages.ts";
import { clip } from "./untrusted.ts";

const ID = /^\d{16}-[\da-f-]{36}$/;

interface OpenAct extends Pick<ActRequest, "act" | "actor"> {
  readonly site: string;
  readonly answer?: ActAnswer;
}

/**
 * What a hub has asked of its sites, until the asker has the answer. The asker and the hub that hears the answer may be
 * different processes, so they meet in the store. An id starts with its deadline, and so the oldest sorts first.
 */
export class OpenActs {
  readonly #table: KvTable;

  constructor(private readonly store: Store, private readonly audit: AuditRecorder) {
    this.#table = new KvTable(store.keys.cipher, "/open-acts-v1");
  }

  /** Notes and audits a request, and returns its id. */
  open(site: string, { act, actor, detail }: ActRequest, timeoutMs: number): Promise<string> {
    const { db } = this.store;
    const id = `${String(Math.round(db.steady.now() + timeoutMs)).padStart(16, "0")}-${crypto.randomUUID()}`;
    return db.write((tx) => {
      this.#put(tx, id, { site, act, actor });
      this.audit.record(tx, {
        actor,
        action: `fleet.${act}`,
        subject: site,
        after: detail && clip(detail, MAX_DETAIL_LENGTH),
      });
      return id;
    });
  }

  /** Audits a site's answer, and keeps it for the asker. One that this site does not owe is dropped. */
  settle(id: string, site: string, answer: ActAnswer): Promise<void> {
    return this.store.db.write((tx) => {
      const open = ID.test(id) ? this.#get(tx, id) : undefined;
      if (open?.site !== site || open.answer) return;
      const after = { act: open.act, outcome: answer.ok ? "done" : answer.code };
      this.audit.record(tx, { actor: open.actor, action: "fleet.answer", subject: site, after });
      if (deadlineOf(id) < this.store.db.steady.now()) this.#table.delete(tx, utf8(id));
      else this.#put(tx, id, { ...open, answer });
    });
  }

  /** The answer, if it has come. */
  answerTo(id: string): ActAnswer | undefined {
    return this.#get(this.store.db.reader, id)?.answer;
  }

  /** Forgets a request whose answer has been read. */
  async close(id: string): Promise<void> {
    await this.store.db.write((tx) => this.#table.delete(tx, utf8(id)));
  }

  /** Forgets the requests that were never answered, and the answers that were never read. */
  async prune(): Promise<void> {
    const { db } = this.store;
    const old: Uint8Array[] = [];
    for (const { key } of this.#table.iterate(db.reader)) {
      if (deadlineOf(new TextDecoder().decode(key)) + LATE_ANSWER_MS > db.steady.now()) break;
      old.push(key);
    }
    if (old.length > 0) await db.write((tx) => old.forEach((key) => this.#table.delete(tx, key)));
  }

  #get(reader: Reader, id: string): OpenAct | undefined {
    const bytes = this.#table.get(reader, utf8(id));
    return bytes && JSON.parse(new TextDecoder().decode(bytes));
  }

  #put(tx: Transaction, id: string, act: OpenAct): void {
    this.#table.put(tx, utf8(id), utf8(JSON.stringify(act)));
  }
}

function deadlineOf(id: string): number {
  return Number.parseInt(id);
}
