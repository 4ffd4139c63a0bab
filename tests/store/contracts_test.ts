import { ConfigPeers } from "../../src/peers/config_peers.ts";
import { MemoryCredentials } from "../../src/vault/memory_credentials.ts";
import { auditLogContract } from "../support/contracts/audit.ts";
import { channelStoreContract } from "../support/contracts/channels.ts";
import { credentialStoreContract } from "../support/contracts/credentials.ts";
import { FakeAuditLog, FakeChannels, FakeKv, FakePeers } from "../support/contracts/fakes.ts";
import { identityProviderContract, identityStoreContract } from "../support/contracts/peers.ts";
import { kvContract } from "../support/contracts/kv.ts";
import { inMemory } from "../support/contracts/subject.ts";
import { onSqlite } from "../support/stores.ts";

identityStoreContract("SQLite", () => onSqlite(({ local }) => local.peers));
identityStoreContract("SQLite with the config", () => onSqlite(({ peers }) => peers));
identityStoreContract("fake", () => inMemory(new FakePeers()));
identityProviderContract("config", (peers) => {
  const provider = new ConfigPeers();
  provider.replace(peers);
  return inMemory(provider);
});

kvContract("SQLite", () => onSqlite(({ kv }) => kv));
kvContract("fake", () => inMemory(new FakeKv()));

credentialStoreContract("SQLite", () => onSqlite(({ local }) => local.credentials));
credentialStoreContract("memory", () => inMemory(new MemoryCredentials()));

channelStoreContract("SQLite", () => onSqlite(({ channels }) => channels));
channelStoreContract("fake", () => inMemory(new FakeChannels()));

auditLogContract("SQLite", () => onSqlite(({ audit }) => audit));
auditLogContract("fake", () => inMemory(new FakeAuditLog()));
