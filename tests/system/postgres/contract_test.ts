import type { Services } from "../../../src/app/services.ts";
import { auditLogContract } from "../../support/contracts/audit.ts";
import { channelStoreContract } from "../../support/contracts/channels.ts";
import { credentialStoreContract } from "../../support/contracts/credentials.ts";
import { kvContract } from "../../support/contracts/kv.ts";
import { MAILBOX_SETTINGS, mailboxContract } from "../../support/contracts/mailboxes.ts";
import { identityStoreContract } from "../../support/contracts/peers.ts";
import { openHub } from "../../support/in_process.ts";
import { PostgresLab } from "../../support/postgres.ts";

let postgres: PostgresLab;
let count = 0;
Deno.test.beforeAll(async () => void (postgres = await PostgresLab.start()));
Deno.test.afterAll(() => postgres[Symbol.asyncDispose]());

/** One part of a new cluster. */
function on<T>(pick: (services: Services) => T, settings: object = {}) {
  return async () => {
    const hub = await openHub({ ...settings, ...postgres.settings({ name: `fleet_${++count}` }) });
    return { ...hub, subject: pick(hub.subject) };
  };
}

mailboxContract("PostgreSQL", on((services) => services, MAILBOX_SETTINGS));
identityStoreContract("PostgreSQL", on(({ peers }) => peers));
kvContract("PostgreSQL", on(({ kv }) => kv));
credentialStoreContract("PostgreSQL", on(({ local }) => local.credentials));
channelStoreContract("PostgreSQL", on(({ channels }) => channels));
auditLogContract("PostgreSQL", on(({ audit }) => audit));
