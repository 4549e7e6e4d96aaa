package replication

import "time"

// A Waiter is a Router that serves WAIT.
type Waiter interface {
	// AwaitCopies is for a command whose route is Here. The first call reports false,
	// and the run must end before the command. The server then waits until that many
	// other members have all that is committed, or for the limit, and starts another
	// run. In that, the call returns how many have it.
	AwaitCopies(wanted int, limit time.Duration) (count int, waited bool)
	// ExpectLongWait says that the leader may never answer the command that was just forwarded.
	ExpectLongWait()
}
