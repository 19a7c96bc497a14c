from streamfuse.commands.main import main

main()
