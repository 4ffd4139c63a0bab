// The same contract runs on JetStream in tests/system/cluster_contract_test.ts.
import { MAILBOX_SETTINGS, mailboxContract } from "../contract/mailboxes.ts";
import { openHub } from "../support/in_process.ts";

mailboxContract("SQLite", () => openHub(MAILBOX_SETTINGS));
