import { ConfigPeers } from "../../src/identity/config_peers.ts";
import { identityProviderContract, identityStoreContract } from "../contract/identity.ts";
import { inMemory } from "../contract/subject.ts";
import { onSqlite } from "./support.ts";

identityStoreContract("SQLite", () => onSqlite(({ local }) => local.peers));
identityStoreContract("SQLite with the config", () => onSqlite(({ peers }) => peers));
identityProviderContract("config", (peers) => {
  const provider = new ConfigPeers();
  provider.replace(peers);
  return inMemory(provider);
});
