package replication

// A Route says what becomes of a command on the keys.
type Route int

// The routes.
const (
	// Here runs it, since this member leads.
	Here Route = iota + 1
	// Forward gives it to Router.Forward.
	Forward
	// Later ends the run before the command. The server starts another when there is a route.
	Later
)

// A Router is the commands.Conn of a client of a member. Only the runner that is
// working on the session calls it. Within one run, every route that is not Later is the same.
type Router interface {
	// FromMember reports whether the client is another member, which forwards for a client that it has authenticated.
	FromMember() bool

	// Route is asked before each command on the keys. With pin, the command leaves state with
	// the leader (watched or tracked keys), so the connection must end when the leader changes.
	Route(write, pin bool) Route
	// Forward sends one command to the leader, once the run has ended and its own replies are sent.
	// Without keep the reply is dropped, and the command belongs with the next: they are sent to the same leader.
	Forward(settings *Settings, request []byte, keep bool)
	// LastReplyWasArray reports whether the last reply relayed was an array, as that to an EXEC which ran is.
	LastReplyWasArray() bool

	// EndRun says that the run's replies may show the changes up to a position in
	// the journal, and whether the session still has state with the leader.
	EndRun(position uint64, pinned bool)
}

// Settings are what a client has chosen that affects the leader's replies.
type Settings struct {
	V3   bool
	DB   int
	Name string
	// Login says which user the client is, as acl.Login does, and Address where it is.
	Login, Address string
	// Tracking is the whole command that turns tracking on as it now is, or empty if it is off.
	Tracking string
	// These rise each time that the client turns tracking off, and forgets keys that the leader watches for it.
	Untracks, Unwatches int
	// Muted says that the client wants no replies to these commands. The leader is not told.
	Muted bool
	// Revision rises when a forwarded transaction has changed the leader's copy of the settings.
	Revision int
}
