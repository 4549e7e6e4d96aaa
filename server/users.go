package server

import (
	"errors"
	"fmt"

	"winnow/internal/acl"
	"winnow/internal/replication"
)

// UseUsers takes the engine's users, which the server loads and keeps in step with its group.
func (h host) UseUsers(users *acl.Directory) { h.users = users }

// SetMonitoring says whether the client has sent MONITOR, and so is not idle.
func (c *conn) SetMonitoring(monitoring bool) { c.monitoring.Store(monitoring) }

// readUsers returns the users of aclfile, or nil if that is not set.
func (s *Server) readUsers() (*acl.Users, error) {
	path := s.config.Load().ACLFile
	if path == "" {
		return nil, nil
	}
	users, err := s.users.Read(path)
	if err != nil {
		return nil, fmt.Errorf("aclfile: %w", err)
	}
	return users, nil
}

// loadUsers comes before the server listens, so that no client ever meets it without its users.
func (s *Server) loadUsers() error {
	users, err := s.readUsers()
	if lines := s.config.Load().UserLines; lines != "" {
		users, err = s.users.ReadDirectives(lines)
	}
	if users == nil {
		return err
	}
	s.users.Start(users)
	s.warnOfDefaultUser()
	return nil
}

// reloadUsers applies what readUsers has returned, on SIGHUP, and logs what has changed. After an error nothing has.
func (s *Server) reloadUsers(users *acl.Users) error {
	if users == nil {
		return nil
	}
	changes, err := s.users.Reload(users)
	switch {
	case errors.Is(err, replication.ErrNotLeader):
		s.logger.Warn().Msg("aclfile has changed, but a group takes its users only from the leader's: reload there, or send ACL LOAD")
	case errors.Is(err, replication.ErrOutcomeUnknown):
		s.logger.Warn().Err(err).Msg("the users of aclfile may not have been loaded: see ACL LIST")
	case err != nil:
		return fmt.Errorf("aclfile: %w", err)
	case changes.String() != "":
		s.logger.Info().Stringer("changes", changes).Msg("changed the users")
	}
	return nil
}

// warnOfDefaultUser tells of the two ways in which an aclfile or user directives can leave the server more open than it seems.
func (s *Server) warnOfDefaultUser() {
	cfg, users := s.config.Load(), s.users.Current()
	switch {
	case cfg.ACLFile == "" && cfg.UserLines == "":
	case cfg.Password != "" && users.OverrideRequirePass():
		s.logger.Warn().Msg("requirepass has no effect, since the default user has passwords of its own")
	case users.AreOpen(cfg.Password) && len(users.Names()) > 1:
		s.logger.Warn().Msg("the default user needs no password: to close it, put 'user default off' in aclfile, or beside the other user directives")
	}
}
