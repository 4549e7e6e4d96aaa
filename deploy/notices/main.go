// Notices writes the licences of the code that is linked into a Go binary, for the packages to carry.
//
//	go run ./deploy/notices BINARY OUTPUT
//
// The list of modules comes from the binary, which may be for any system, and their
// texts from the module cache. So run it in the checkout that built the binary.
package main

import (
	"bytes"
	"debug/buildinfo"
	"fmt"
	"io/fs"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
)

const heading = "winnow contains the following software of others, under the terms given with each.\n"

// noticeName matches the names under which projects keep their terms.
var noticeName = regexp.MustCompile(`(?i)^(licen[cs]e|copying|notice|patents)([-_]\w+)?(\.txt|\.md)?$`)

func main() {
	log.SetFlags(0)
	if len(os.Args) != 3 {
		log.Fatal("usage: notices BINARY OUTPUT")
	}
	if err := writeNotices(os.Args[1], os.Args[2]); err != nil {
		log.Fatal("notices: ", err)
	}
}

func writeNotices(binary, output string) error {
	info, err := buildinfo.ReadFile(binary)
	if err != nil {
		return err
	}
	text := bytes.NewBufferString(heading)
	if err := addGo(text, info.GoVersion); err != nil {
		return err
	}
	for _, module := range info.Deps {
		if err := addModule(text, module.Path, module.Version); err != nil {
			return err
		}
	}
	if err := os.MkdirAll(filepath.Dir(output), 0o755); err != nil {
		return err
	}
	return os.WriteFile(output, text.Bytes(), 0o644)
}

// addGo adds the terms of the runtime and the standard library.
func addGo(text *bytes.Buffer, version string) error {
	root, err := askGo("env", "GOROOT")
	if err != nil {
		return err
	}
	return addFiles(text, "Go "+version, root, []string{"LICENSE", "PATENTS"})
}

func addModule(text *bytes.Buffer, path, version string) error {
	title := path + " " + version
	answer, err := askGo("list", "-m", "-f", "{{.Version}} {{.Dir}}", path)
	if err != nil {
		return err
	}
	dir, sameVersion := strings.CutPrefix(answer, version+" ")
	if !sameVersion {
		return fmt.Errorf("%s is in the binary, but this checkout has %s", title, answer)
	}
	names, err := findNotices(dir)
	if err != nil {
		return err
	}
	if len(names) == 0 {
		return fmt.Errorf("%s has no licence file in %s", title, dir)
	}
	return addFiles(text, title, dir, names)
}

// findNotices looks in subdirectories too, where a module keeps the terms of code that it took from others.
func findNotices(dir string) (names []string, err error) {
	err = fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() && noticeName.MatchString(entry.Name()) {
			names = append(names, name)
		}
		return err
	})
	return names, err
}

func addFiles(text *bytes.Buffer, title, dir string, names []string) error {
	for _, name := range names {
		terms, err := os.ReadFile(filepath.Join(dir, name))
		if err != nil {
			return err
		}
		fmt.Fprintf(text, "\n======== %s: %s ========\n\n%s\n", title, name, bytes.TrimRight(terms, "\r\n"))
	}
	return nil
}

func askGo(args ...string) (string, error) {
	cmd := exec.Command("go", args...)
	cmd.Stderr = os.Stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w", cmd, err)
	}
	return strings.TrimSpace(string(out)), nil
}
